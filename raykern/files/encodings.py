"""The bytes of a text file as UTF-8."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def to_utf8(content: bytes, source: str, encoding: str | None) -> tuple[bytes, list[str]]:
    """UTF-8 without a byte-order mark, and a note if the encoding was a guess."""
    notes = []
    encoding = encoding or _marked_encoding(content)
    try:
        if encoding is None and not content.isascii():
            try:
                content.decode()
            except UnicodeDecodeError:
                encoding = "cp1252"
                notes.append(
                    f"{source} is not UTF-8, and was read as Windows-1252. "
                    "If its text comes out wrong, give --encoding."
                )
        if encoding is not None:
            content = content.decode(encoding).encode()
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is not a known encoding.") from None
    except UnicodeError as error:
        raise ValueError(
            f"{source} is not text in {encoding} ({error}). Name its encoding with --encoding."
        ) from None
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    if b"\x00" in content:
        raise ValueError(f"{source} is not a text file, nor in a format that its name suggests.")
    return content, notes


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by the zero half of every digit and comma.
    for start, encoding in (1, "utf-16-le"), (0, "utf-16-be"):
        half, other = content[start:400:2], content[1 - start : 400 : 2]
        if half.count(0) > len(half) / 2 and other.count(0) < len(other) / 10:
            return encoding
    return None
