"""URIs that hold a secret, which must reach the store and no message, log or saved model."""

import re
from typing import Any
from urllib.parse import quote

# KEY:SECRET@, where the secret may hold slashes. In HDFS's URIs a colon comes before a port.
_LOGIN = re.compile(r"^(?!hdfs:|viewfs:|file:)([\w+.-]+://)([^/:@?]*:[^@]*(?:@[^/?@]*)*)@")
_SIGNATURE = re.compile(r"(?<=[?&]sig=)[^&\s']+")  # of Azure's shared access


class SecretUri(str):
    """As text it is the URI without its secret, so that no use of it can leak one by oversight."""

    whole: str


def hiding_secrets(location: Any) -> Any:
    """A URI with a secret as a `SecretUri`, and any other value as it is."""
    if not isinstance(location, str) or "://" not in location:
        return location
    if (shown := _SIGNATURE.sub("", _LOGIN.sub(r"\1", location))) == location:
        return location
    uri = SecretUri(shown)
    uri.whole = _LOGIN.sub(lambda login: f"{login[1]}{quote(login[2], ':%')}@", location)
    return uri


def without_signatures(message: str) -> str:
    """Azure's errors quote the URL that was asked for."""
    return _SIGNATURE.sub("", message)


def with_secrets(location: str) -> str:
    return location.whole if isinstance(location, SecretUri) else location
