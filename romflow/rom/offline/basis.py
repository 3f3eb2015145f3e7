"""The reduced basis: the POD of the columns W (x - x0) / |W (x - x0)|, as in Carlberg, Barone and Antil (2017).

W is the inner product's. For one run x0 is its first snapshot. With several, it is each run's lifted reference state
plus the mean of all runs' first departures from theirs.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from romflow.analysis.increments import Increments
from romflow.analysis.projection import Projection
from romflow.arrays import Floats
from romflow.basis.pod import DEFAULT_ENERGY, Pod, pod
from romflow.basis.spectrum import Spectrum
from romflow.checkpoints import Arrays, Checkpoints
from romflow.parallel import Comm, allreduce, collective_errors, even_share
from romflow.rom.inner_product import InnerProductRule
from romflow.rom.parameters import ParameterSamples
from romflow.rom.reduced_basis import BasisMetadata, ReducedBasis
from romflow.rom.snapshots import SnapshotMatrix, SnapshotSource
from romflow.rom.trial.affine import AffineMap
from romflow.rom.trial.interface import PodFit, TrialMap


class Decomposition(NamedTuple):
    """How a POD is computed."""

    backend: Any = "tsqr"
    memory: int | None = None  #: bytes on each rank

    def of(self, matrix: SnapshotMatrix, name: str = "pod", **size: Any) -> Pod:
        """Each POD of one matrix needs its own `name` among the checkpoints."""
        checkpoints = matrix.checkpoints.within(name)
        return pod(matrix, matrix.comm, backend=self.backend, memory=self.memory, checkpoints=checkpoints, **size)


class BasisSettings(NamedTuple):
    inner_product: InnerProductRule
    trial_map: type[TrialMap] = AffineMap
    energy: float | None = None
    modes: int | None = None
    decomposition: Decomposition = Decomposition()
    dimension: int | None = None
    clusters: int | None = None
    with_span: bool = False  #: whether self-tuning's larger basis is made too


class Lifting(NamedTuple):
    """Which unknowns move with a uniform reference state, such as a free stream."""

    mask: Floats  #: (nodes, variables) at the rank's `even_share` of the nodes
    reference_states: Sequence[Floats]  #: each run's (variables,)


class BuiltBasis(NamedTuple):
    basis: ReducedBasis  #: at the rank's `even_share` of the nodes
    metadata: BasisMetadata
    energy: float  #: the share that its modes hold
    span: "BuiltBasis | None" = None  #: the affine basis within which self-tuning chooses


def default_energy(steady: bool) -> float:
    """Steady runs are few, and a mode that is left out saves next to nothing."""
    return 1.0 if steady else DEFAULT_ENERGY


def span_size(runs: int) -> int:
    """The most modes within which self-tuning chooses, for so many training runs."""
    return min(192 + 64 * runs, 512)


def build_basis(
    runs: Sequence[SnapshotSource],
    samples: ParameterSamples,
    settings: BasisSettings,
    comm: Comm,
    groups: Sequence[int] | None = None,
    lifting: Lifting | None = None,
    checkpoints: Checkpoints | None = None,
) -> BuiltBasis:
    """The basis of some full runs.

    Args:
        runs: one for each of the `samples`. Those of a steady system have one snapshot.
        groups: a number for each variable, which the components of a vector share.
    """
    steady, nodes = all(len(run.times) == 1 for run in runs), even_share(comm, runs[0].shape[0])
    matrix = SnapshotMatrix(runs, nodes, comm, checkpoints)
    shifts = [lifting.mask * state for state in lifting.reference_states] if lifting else [np.zeros(1)] * len(runs)
    with collective_errors(comm):
        origin = np.mean([first - shift for first, shift in zip(matrix.first_snapshots(), shifts, strict=True)], axis=0)
    matrix.centres, matrix.skipped = [origin + shift for shift in shifts], int(not steady)
    matrix.inner_product = product = settings.inner_product(matrix, groups or range(matrix.variables))

    unsized = settings.energy is None and settings.modes is None
    energy = default_energy(steady) if unsized else settings.energy
    decompose = functools.partial(settings.decomposition.of, matrix)
    large = decompose("span", modes=span_size(len(runs)), quiet=True) if settings.with_span else None
    result = (large and _leading(large, energy, settings.modes)) or decompose(energy=energy, modes=settings.modes)
    matrix.skipped = 0

    def built(pod: Pod, kind: type[TrialMap], projection: Projection) -> BuiltBasis:
        affine, combine = AffineMap.orthonormal(origin, pod.basis, product), functools.partial(_combine, matrix)
        fit = PodFit(affine, projection.coordinates, combine, projection.counts, settings.dimension, settings.clusters)
        basis = ReducedBasis(np.array(nodes, dtype=int), kind.fit(fit), product, lifting.mask if lifting else None)
        return BuiltBasis(basis, BasisMetadata(samples, projection, pod.singular_values), float(pod.energy))

    span = built(large, AffineMap, _project(matrix, large.basis, "span")) if large else None
    if span and (size := result.basis.shape[1]) <= span.basis.size:
        return built(result, settings.trial_map, span.metadata.leading(size).projection)._replace(span=span)
    return built(result, settings.trial_map, _project(matrix, result.basis, "pod"))._replace(span=span)


def _leading(large: Pod, energy: float | None, modes: int | None) -> Pod | None:
    """The POD of the wanted size, if a `large` one holds it."""
    spectrum = Spectrum.stored(large.singular_values, large.basis.shape[1], large.energy)
    if (size := spectrum.size(energy, modes)) is None or size > large.basis.shape[1]:
        return None
    return Pod(large.basis[:, :size].copy(), large.singular_values, 1.0 - float(spectrum.lost()[size - 1]))


def _project(matrix: SnapshotMatrix, vectors: Floats, name: str) -> Projection:
    """Onto the `vectors` of the POD with this `name`."""
    increments = Increments.of(run.times for run in matrix.runs)
    split = matrix.shape[1] * vectors.shape[1]
    total = np.zeros(split + len(increments.steps))

    def work(wanted: slice) -> Iterator[slice]:
        for rows in matrix.blocks(len(increments.steps), wanted):
            block = matrix[rows]
            total[:split] += (block.T @ vectors[rows]).ravel()
            total[split:] += increments.squares(block)
            yield rows

    def sums(unfinished: Checkpoints) -> Arrays:
        whole = allreduce(matrix.comm, unfinished.accumulate(len(vectors), total, work))
        return {"coordinates": whole[:split].reshape(matrix.shape[1], -1), "squares": whole[split:]}

    found = matrix.checkpoints.within(name).within("projection").once(sums)
    counts = np.array([len(run.times) for run in matrix.runs])
    times = np.concatenate([run.times for run in matrix.runs])
    return Projection(counts, times, found["coordinates"], found["squares"])


def _combine(matrix: SnapshotMatrix, weights: Floats) -> Floats:
    sums = np.empty((matrix.shape[0], weights.shape[1]))
    with collective_errors(matrix.comm):
        for rows in matrix.blocks():
            sums[rows] = matrix[rows] @ weights
    return matrix.inner_product.inverse().weigh(sums.reshape(len(matrix.nodes), matrix.variables, weights.shape[1]))
