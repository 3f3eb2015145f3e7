"""A basis and its samples from made-up snapshots, by jobs that each do a little and leave the rest to the next.

relay.py FOLDER runs those jobs on ever other numbers of the launcher's ranks, and pickles the outcome into the folder.
"""

import contextlib
import itertools
import pickle
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

from romflow.checkpoints import Checkpoints
from romflow.errors import Interrupted
from romflow.interrupts import Stop
from romflow.pipeline.checkpoint_folder import CheckpointFolder
from romflow.pipeline.folder import OutputFolder
from romflow.rom.inner_product import InnerProduct, rms_scaling
from romflow.rom.offline.basis import BasisSettings, Decomposition, build_basis
from romflow.rom.offline.training import SampleSettings, choose_samples
from romflow.rom.parameters import ParameterSamples
from romflow.rom.snapshots import SnapshotArray

NODES, VARIABLES, SNAPSHOTS = 401, 3, 24
# Too little for a rank's share of the snapshots, so that they are read in blocks.
MEMORY = 100_000
_SMALL_PIECES = {
    "basis.reader.TILE_ROWS": 50,
    "checkpoints._PART_ROWS": 170,
    "rom.snapshots._PIECE_NODES": 40,
    "rom.snapshots._BLOCK_BYTES": 200_000,
    "rom.hyper.greedy._SWEEP_COLUMNS": 2,
}


class Counted(SnapshotArray):
    """It counts the numbers that are read."""

    numbers = 0

    def read(self, *arguments):
        for batch in super().read(*arguments):
            self.numbers += batch.size
            yield batch


class StopAt(Stop):
    """It asks to stop at the so-manieth time that it is asked."""

    def __init__(self, offer):
        super().__init__()
        self._left = offer

    def reason(self, needed=0.0):
        self._left -= 1
        return "the test" if self._left == 0 else None


def snapshots():
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.standard_normal((SNAPSHOTS, SNAPSHOTS)))[0] * np.logspace(0, -3, SNAPSHOTS)
    states = mixing @ random.standard_normal((SNAPSHOTS, NODES * VARIABLES))
    return states.reshape(SNAPSHOTS, NODES, VARIABLES) * [1.0, 5.0, 0.2]


def nodal_product(matrix, groups):
    """It takes both kinds of statistics."""
    mean, covariance = matrix.nodal_moments()
    return InnerProduct(rms_scaling(matrix, groups).scales, 1.0 + mean**2 + np.einsum("nii->ni", covariance))


def basis(source, comm, checkpoints, backend="tsqr", with_span=False):
    settings = BasisSettings(nodal_product, modes=7, decomposition=Decomposition(backend, 2 * MEMORY))
    built = build_basis(
        [source], ParameterSamples(), settings._replace(with_span=with_span), comm, checkpoints=checkpoints
    )
    projection = built.metadata.projection
    return {
        "modes": np.concatenate(comm.allgather(built.basis.trial.modes)),
        "values": built.metadata.singular_values,
        "coordinates": projection.coordinates,
        "squares": projection.increment_squares,
        "energy": built.energy,
    }


def samples(source, comm, checkpoints, sampling="greedy", methods=("collocation", "gnat", "ecsw")):
    source.times = np.repeat(np.arange(SNAPSHOTS // 4.0), 4)
    settings = SampleSettings(12, 16, sampling, [3], Decomposition(memory=4 * MEMORY))
    chosen = choose_samples([source], methods, settings, 5, comm, checkpoints=checkpoints)
    arrays = {f"{method} {name}": array for method in chosen for name, array in vars(chosen[method]).items()}
    return {name: array for name, array in arrays.items() if array is not None}


WORK = {
    "basis": basis,
    "span": lambda *given: basis(*given, with_span=True),
    "slepc": lambda *given: basis(*given, backend="slepc"),
    "samples": samples,
    "q-deim": lambda *given: samples(*given, sampling="q-deim", methods=["gnat"]),
}


def job(name, folder, comm, stop, source=None):
    """The result, or None if it was stopped, and how many numbers of the snapshots this rank has read."""
    run, result = Counted(np.arange(float(SNAPSHOTS)), snapshots()), None
    store = CheckpointFolder(OutputFolder(folder.parent, comm, stop), folder, source or {})
    with contextlib.ExitStack() as stack, contextlib.suppress(Interrupted):
        for target, value in _SMALL_PIECES.items():
            stack.enter_context(patch(f"romflow.{target}", value))
        result = WORK[name](run, comm, Checkpoints(comm, store))
    return result, run.numbers


def relay(name, folder, world, offers=3):
    """The result, and the number of jobs. None gets beyond so many `offers`, so each must go on from the last."""
    for number, size in zip(range(1, 200), itertools.cycle([world.size, *range(1, world.size + 1)])):
        comm, result = world.Split(int(world.rank >= size)), None
        if world.rank < size:
            result, _ = job(name, folder, comm, StopAt(offers if world.rank == size - 1 else -1))
        comm.Free()
        if result := world.bcast(result):
            return result, number
    return None, number


if __name__ == "__main__":
    root, world, outcomes = Path(sys.argv[1]), MPI.COMM_WORLD, {}
    for name in WORK:
        (root / name).mkdir(exist_ok=True)
        outcomes[name] = relay(name, root / name, world)
    if world.rank == 0:
        (root / "outcomes").write_bytes(pickle.dumps(outcomes))
