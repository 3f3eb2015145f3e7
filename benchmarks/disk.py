"""What each form of `[snapshots]` would take of the disk and of the time, and how it would err, for a stored run.

python benchmarks/disk.py out/CASE/fom

The error is that of the worst variable, as `snapshot_error` defines it.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

from romflow.store.segment_writer import SegmentWriter
from romflow.store.segments import Checkpoint, Snapshots
from romflow.store.snapshots import SnapshotForm

FORMS = {
    "exact": SnapshotForm(),
    "single precision": SnapshotForm(single=True),
    "tolerance 1e-6": SnapshotForm(tolerance=1e-6),
    "tolerance 1e-4": SnapshotForm(tolerance=1e-4),
    "200 modes": SnapshotForm(modes=200),
    "100 modes in single precision": SnapshotForm(single=True, modes=100),
}


def store(source: Snapshots, form: SnapshotForm, folder: Path) -> float:
    """Returns the processor's seconds for that."""
    rows, seconds = np.arange(source.shape[0]), 0.0
    writer = SegmentWriter(folder, MPI.COMM_SELF, rows, rows, form)
    for moment, snapshot in zip(source.times, source.at(None), strict=True):
        start = time.process_time()
        writer.add(np.array([moment]), [snapshot])
        writer.write()
        seconds += time.process_time() - start
    writer.commit(Checkpoint(len(source.times), moment, [], {}), ["time"])
    return seconds


def error(found: Snapshots, source: Snapshots, groups: list[int]) -> float:
    first, sums = next(source.at(None)), np.zeros((2, len(groups)))
    for ours, theirs in zip(found.at(None), source.at(None), strict=True):
        sums += [np.einsum("nv,nv->v", each, each) for each in (ours - theirs, theirs - first)]
    return float(np.sqrt(sums[0] / (np.equal.outer(groups, groups) * sums[1]).max(axis=1)).max())


def main(run: Path) -> None:
    source, names = Snapshots(run), json.loads((run / "summary.json").read_text())["variables"]
    groups = [1 if name.startswith("momentum") else number for number, name in enumerate(names)]
    count = len(source.times) * source.shape[0]
    print(f"{len(source.times)} snapshots of {source.shape[0]} nodes")
    for name, form in FORMS.items():
        with tempfile.TemporaryDirectory() as folder:
            seconds = store(source, form._replace(groups=groups), Path(folder))
            size = sum(path.stat().st_size for path in Path(folder).rglob("*.h5"))
            found = error(Snapshots(Path(folder)), source, groups)
        cost = f"{1e6 * seconds / count:.2f} microseconds per node and snapshot"
        print(f"{name}: {size / 1e6:.0f} MB, {cost}, error {found:.1e}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
