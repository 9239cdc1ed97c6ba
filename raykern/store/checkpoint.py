"""The folder where a fit keeps its finished work.

checkpoint.json    what data and options the work is for
plan/              a model folder without clusters
dataset/           a Ray Dataset, written out as Parquet
rows/              for data out of core, the rows sorted by branch
clusters/          a pack of each task's clusters, which ends with their index. Its name is the
                   first cluster's number, and the index's checksum, size and offset
clones/            a checkpoint for each fit of a clone, as in cross-validation
"""

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pyarrow.fs import FileType

from raykern.files import paths
from raykern.files.json_value import Json
from raykern.store.arrays import ArrayFile, Arrays, encode_arrays
from raykern.store.folder import FORMAT_VERSION
from raykern.store.packs import Index, packed

MARKER = "checkpoint.json"


@dataclass(frozen=True)
class Checkpoint:
    location: str

    def at(self, name: str) -> str:
        return paths.join(self.location, name)

    def record(self) -> Json | None:
        """What `begin` wrote, or None in a new or empty folder."""
        is_file = paths.kind(self.location) == FileType.File
        names = [] if is_file else paths.names_in(self.location)
        if MARKER in names:
            with suppress(ValueError, KeyError, TypeError, RecursionError):
                record = json.loads(paths.read_bytes(self.at(MARKER)))
                if record["format"] == "raykern-checkpoint":
                    return record
        if is_file or any(not name.startswith(f"{MARKER}.") for name in names):
            raise FileExistsError(
                f"{self.location} is not a raykern checkpoint, and not empty. Give a new folder."
            )
        return None

    def begin(self, **facts: object) -> None:
        """Claim the folder, or check that what it holds is for the same facts."""
        record = self.record() or {"format": "raykern-checkpoint", "version": FORMAT_VERSION}
        has_work = len(record) > 2
        if record.get("version") != FORMAT_VERSION:
            raise self._mismatch("by another version of raykern")
        for name, value in json.loads(json.dumps(facts, default=lambda n: n.item())).items():
            if has_work and record.get(name) != value:
                raise self._mismatch(f"from other {name}")
            record[name] = value
        paths.make_folder(self.location)
        paths.write_bytes(self.at(MARKER), json.dumps(record, indent=1).encode())
        for name in "rows", "clusters":
            paths.make_folder(self.at(name))

    def _mismatch(self, how: str) -> ValueError:
        return ValueError(
            f"The checkpoint at {self.location} was made {how}. "
            "Give a new folder, or delete that one to start again."
        )

    def within(self, *identity: object) -> "Checkpoint":
        """A checkpoint of its own for one of many fits that were given this folder."""
        self.begin()
        digest = hashlib.sha256(json.dumps(identity, default=str).encode()).hexdigest()
        return Checkpoint(self.at(f"clones/{digest[:16]}"))

    def require_visible(self) -> None:
        paths.require_visible(self.at(MARKER))

    def write_clusters(self, clusters: dict[int, Arrays], notes: Arrays) -> dict[int, ArrayFile]:
        content, index = packed(list(map(encode_arrays, clusters.values())))
        last = encode_arrays(notes | vars(index) | {"clusters": np.array(list(clusters))})
        name = f"{min(clusters)}-{hashlib.sha256(last).hexdigest()}-{len(last)}-{len(content)}"
        location = self.at(f"clusters/{name}.pack")
        paths.write_checksummed(location, b"".join([content, last]))
        return dict(zip(clusters, index.files(location)))

    def finished_packs(self) -> dict[int, ArrayFile]:
        """The index of each, by its first cluster."""
        pattern = re.compile(r"(\d+)-([0-9a-f]{64})-(\d+)-(\d+)\.pack")
        names = filter(None, map(pattern.fullmatch, paths.names_in(self.at("clusters"))))
        return {
            int(m[1]): ArrayFile(self.at(f"clusters/{m[0]}"), m[2], int(m[3]), int(m[4]))
            for m in names
        }


def clusters_in(finished: ArrayFile) -> tuple[dict[int, ArrayFile], Arrays]:
    """The clusters of one of `finished_packs`, and the notes that were written with them."""
    notes = finished.read()
    files = Index(notes.pop("sizes"), notes.pop("sha256")).files(finished.location)
    return dict(zip(notes.pop("clusters").tolist(), files)), notes
