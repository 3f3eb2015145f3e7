"""The checkpoint of a stage that is no run, such as a POD: files that each rank writes, and an index that names them.

The index is replaced once all ranks' new files are whole, so a kill leaves the last checkpoint or the one before it.
"""

import functools
import logging
import shutil
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from romflow import __version__
from romflow.checkpoints import Arrays, Part, Ranges
from romflow.errors import InputError, Interrupted
from romflow.parallel import collective_errors, on_root
from romflow.pipeline.folder import OutputFolder
from romflow.pipeline.records import Json, fingerprint
from romflow.store.files import open_hdf5, read_json, write_json
from romflow.store.temporary import create_hdf5

log = logging.getLogger("romflow")

_KIND, _INDEX = "checkpoint part", "index.json"
# Checkpoints are at least this many seconds apart, and this many times as long as the last one took to write.
_SHORTEST_SECONDS, _WORK_PER_WRITE = 30.0, 20.0


class _Place(NamedTuple):
    """Where a part is stored."""

    file: str
    group: str
    rows: Ranges


class CheckpointFolder:
    """The `CheckpointStore` in a stage's folder. It takes up only a checkpoint that was made from the same `source`.

    Attributes:
        earlier_seconds: how long earlier jobs had worked for that checkpoint.
    """

    def __init__(self, output: OutputFolder, stage: Path, source: Json) -> None:
        self._comm, self._stop, self._label = output.comm, output.stop, output.label(stage)
        self._stage, self._folder = stage, _folder_of(stage)
        self._source = fingerprint(source | {"romflow": __version__})
        self._begin(on_root(self._comm, self._read_index))

    def _read_index(self) -> Json:
        index = read_json(self._folder / _INDEX)
        if index and index.get("source") == self._source:
            log.info("%s: resuming from its checkpoint, after %.0f s of work", self._label, index["seconds"])
            return index
        if index:
            log.warning("%s: its checkpoint is of other snapshots or another release, so it starts afresh", self._label)
        remove_checkpoint(self._stage)
        return {}

    def _begin(self, index: Json) -> None:
        self._written = {name: [_Place(*each) for each in parts] for name, parts in index.get("entries", {}).items()}
        self._waiting: dict[str, list[Part]] = {}
        self.earlier_seconds: float = index.get("seconds", 0.0)
        self._start = self._last_write = self._last_offer = time.perf_counter()
        self._write_seconds = 0.0

    def clear(self) -> None:
        """Collective: remove the checkpoint, once its work is stored elsewhere."""
        on_root(self._comm, lambda: remove_checkpoint(self._stage))
        self._begin({})

    def stored(self, name: str) -> Sequence[Part]:
        return [Part(place.rows, functools.partial(self._read, place)) for place in self._written.get(name, ())]

    def _read(self, place: _Place) -> Arrays:
        with open_hdf5(self._folder / place.file, _KIND) as file:
            return {key: dataset[()] for key, dataset in file[place.group].items()}

    def add(self, name: str, part: Part) -> None:
        self._waiting.setdefault(name, []).append(part)

    def drop(self, name: str) -> None:
        for entries in (self._written, self._waiting):
            for below in [each for each in entries if f"{each}/".startswith(f"{name}/")]:
                del entries[below]

    def offer(self) -> None:
        now = time.perf_counter()
        due = now - self._last_write >= max(_SHORTEST_SECONDS, _WORK_PER_WRITE * self._write_seconds)
        reason = self._stop.reason(now - self._last_offer + self._write_seconds)
        dues, reasons, news = zip(*self._comm.allgather((due, reason, bool(self._waiting))), strict=True)
        reason = next(filter(None, reasons), None)
        if any(news) and (dues[0] or reason):
            try:
                self._write()
            except InputError as error:
                # The stage's results may fit where its checkpoint does not.
                log.warning("%s: no new checkpoint could be written (%s)", self._label, error)
            self._last_write = time.perf_counter()
            self._write_seconds = self._last_write - now
        self._last_offer = time.perf_counter()
        if reason:
            raise Interrupted(f"stopped by {reason} in {self._label}: the same command goes on from there")

    def _write(self) -> None:
        # A rank that has outlived its job cannot write under a later job's names.
        stem = f"{self._comm.bcast(uuid.uuid4().hex[:12])}-{self._comm.rank}"
        try:
            with collective_errors(self._comm):
                self._folder.mkdir(exist_ok=True)
                own = {
                    name: self._write_entry(name, f"{stem}-{number}.h5") for number, name in enumerate(self._waiting)
                }
            entries = dict(self._written)
            for name, places in (item for each in self._comm.allgather(own) for item in each.items()):
                entries[name] = [*entries.get(name, ()), *places]
            seconds = self.earlier_seconds + time.perf_counter() - self._start
            index = {"source": self._source, "seconds": seconds, "entries": entries}
            on_root(self._comm, lambda: write_json(self._folder / _INDEX, index))
            self._written, self._waiting = entries, {}
        except InputError:
            on_root(self._comm, self._prune)
            raise
        on_root(self._comm, self._prune)

    def _write_entry(self, name: str, file_name: str) -> list[_Place]:
        with create_hdf5(self._folder / file_name, _KIND) as file:
            for number, part in enumerate(self._waiting[name]):
                file.create_group(str(number)).update(part.read())
        return [_Place(file_name, str(number), list(part.rows)) for number, part in enumerate(self._waiting[name])]

    def _prune(self) -> None:
        """On rank 0: delete the files that the index does not name."""
        entries = (read_json(self._folder / _INDEX) or {}).get("entries", {})
        needed = {_INDEX, *(_Place(*place).file for places in entries.values() for place in places)}
        for path in self._folder.glob("*"):
            if path.name not in needed:
                path.unlink(missing_ok=True)


def _folder_of(stage: Path) -> Path:
    return stage / "checkpoint"


def remove_checkpoint(stage: Path) -> None:
    """On rank 0. The index goes first, so that a kill meanwhile leaves no checkpoint that lacks a part."""
    if (folder := _folder_of(stage)).exists():
        (folder / _INDEX).unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)
