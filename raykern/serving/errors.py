"""A request that is not answered, with a message that is safe to send."""


class RequestError(Exception):
    def __init__(self, status: int, message: str):
        super().__init__(message)
        self.status = status

    @property
    def headers(self) -> dict[str, str]:
        if self.status == 401:
            return {"WWW-Authenticate": "Bearer"}
        return {"Retry-After": "1"} if self.status in (429, 503) else {}


def require_few_rows(count: int, most: int) -> None:
    if count > most:
        raise RequestError(413, f"The request has {count:,} rows or more; the limit is {most:,}.")
