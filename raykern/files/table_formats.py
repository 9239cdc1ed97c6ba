"""Delta, Hudi and Iceberg tables, whose folders keep the files of rows that were removed."""

import re
from contextlib import suppress

from raykern.files import paths

# What each format keeps beside its data files.
_MARKS = {
    "a Delta": r"(^|/)_delta_log(/|$)",
    "a Hudi": r"(^|/)\.hoodie",
    "an Iceberg": r"(^|/)metadata/([^/]*\.metadata\.json(\.gz)?|version-hint\.text)$",
}


def require_plain_folder(location: str, names: list[str]) -> None:
    """Refuse a folder that holds such a table, or is a part of one. `names` are all within it."""
    every = "\n".join([*names, *_names_above(location)])
    for kind, mark in _MARKS.items():
        if re.search(mark, every, re.MULTILINE):
            raise ValueError(
                f"{location} holds files of {kind} table, which include rows that were removed. "
                f"Read the table with ray.data.read_{kind.split()[1].lower()} and pass the "
                "Dataset, or export it to a new Parquet folder."
            )


def _names_above(location: str) -> list[str]:
    """Those beside a partition's folder, or Iceberg's `data`, up to the root of any table."""
    names = []
    with suppress(OSError):  # a policy may allow nothing above the folder
        while "/" in (path := paths.resolve(location)[1].rstrip("/")):
            if (name := path.rpartition("/")[2]) != "data" and "=" not in name:
                break
            names += paths.names_in(location := paths.parent(location))
            if name == "data" and "metadata" in names:
                names += [f"metadata/{n}" for n in paths.names_in(paths.join(location, "metadata"))]
    return names
