"""A request that is not answered, with a message that is safe to send."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from raykern.files.table import OptionNeededError


class RequestError(Exception):
    def __init__(self, status: int, message: str):
        super().__init__(message)
        self.status = status

    @property
    def headers(self) -> dict[str, str]:
        if self.status == 401:
            return {"WWW-Authenticate": "Bearer"}
        if self.status == 408:
            return {"Connection": "close"}
        return {"Retry-After": "1"} if self.status in (429, 503) else {}


def require_few_rows(count: int, most: int) -> None:
    if count > most:
        raise RequestError(413, f"The request has {count:,} rows or more; the limit is {most:,}.")


@contextmanager
def as_bad_request(subject: str = "The request") -> Iterator[None]:
    """The library's complaints about its input, in the request's terms."""
    try:
        yield
    except (ValueError, TypeError, OverflowError, pa.ArrowException) as error:
        message = error.plain if isinstance(error, OptionNeededError) else str(error)
        raise RequestError(400, re.sub(r"^X\b", subject, message)[:300]) from None
