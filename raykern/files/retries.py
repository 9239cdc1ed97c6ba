"""Wait for an object store that is overloaded or briefly away."""

import logging
import random
import re
import time
from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar
from urllib.parse import urlsplit

from raykern.files.credentials import without_signatures

PATIENCE_SECONDS = 180
FIRST_PAUSE, LONGEST_PAUSE = 0.5, 16.0
# Arrow raises a plain OSError for all that a store says. Google's client waits by itself.
_BUSY = re.compile(
    r"AWS Error (SLOW_DOWN|SERVICE_UNAVAILABLE|INTERNAL_FAILURE|THROTTLING|REQUEST_TIMEOUT)"
    r"|HTTP status (408|429|50[0234])|Azure Error: \[(InternalError|OperationTimedOut|\w*\] 503)"
)
_AWAY = re.compile(r"AWS Error NETWORK_CONNECTION|Azure Error: (Fail|Error while|Connection)")
_answered: set[tuple[str, str]] = set()
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def patient(
    action: Callable[Concatenate[str, Arguments], Result],
) -> Callable[Concatenate[str, Arguments], Result]:
    """For an action on a location that can safely be repeated from its start."""

    @wraps(action)
    def repeated(location: str, /, *words: Arguments.args, **named: Arguments.kwargs) -> Result:
        if "://" not in location:
            return action(location, *words, **named)
        uri, pause, end = urlsplit(location), FIRST_PAUSE, time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                result = action(location, *words, **named)
                _answered.add((uri.netloc, uri.query))
                return result
            except OSError as error:
                _hide_signatures(error)
                _require_hope(location, error, (uri.netloc, uri.query) in _answered, end)
            if pause == FIRST_PAUSE:
                logging.getLogger("raykern").warning(
                    f"The store is not answering for {location}. "
                    f"Trying again for up to {PATIENCE_SECONDS} s."
                )
            time.sleep(random.SystemRandom().uniform(pause / 2, pause))  # so that workers spread
            pause = min(2 * pause, LONGEST_PAUSE)

    return repeated


def _hide_signatures(error: OSError) -> None:
    error.args = tuple(without_signatures(a) if isinstance(a, str) else a for a in error.args)
    if error.strerror:
        error.strerror = without_signatures(error.strerror)


def _require_hope(location: str, error: OSError, has_answered: bool, end: float) -> None:
    """A store that has never answered is more often a wrong address than an outage."""
    is_away = _AWAY.search(str(error))
    if not (is_away or _BUSY.search(str(error))):
        raise error
    if is_away and not has_answered:
        raise ConnectionError(f"Cannot reach {location}: {error}") from None
    if time.monotonic() > end:
        raise OSError(
            f"The store did not answer for {location} in {PATIENCE_SECONDS} s: {error}"
        ) from None
