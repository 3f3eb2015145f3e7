"""The trial maps that self-tuning tries, in their order. They are screened by projection alone, which takes no run."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from romflow.rom.trial.atlas import Atlas
from romflow.rom.trial.local import LocalBases
from romflow.rom.trial.radial import DEFAULT_DIMENSION, RadialManifold
from romflow.rom.tuning.folds import Fold, TuningData
from romflow.rom.tuning.forecast import FOLLOWED
from romflow.rom.tuning.trials import Judge, step_cost
from romflow.stepping.schemes import Scheme

#: The trial maps among which it chooses. The affine one is a single local basis.
TUNED_MAPS = ("affine", "local", "rbf")
_DIMENSIONS, _CLUSTERS = (16, 32, 64, 128), (4, 8, 16)
_FEWEST_SNAPSHOTS_PER_CLUSTER = 10
#: Two errors count as equal within this factor.
EQUAL = 1.1
# A map is worth trying if its projection alone takes no more than this share of the error that is allowed.
_PROJECTION_SHARE = 0.5
# Projection errors of held-out data scatter by this factor between maps that predict equally well.
_NOISE = 1.5
# A usual sample mesh has so many unknowns for each of its chart's.
_USUAL_UNKNOWNS = 200


def wanted_replay(accuracy: float, predicted: float) -> float:
    """There is no point in a replay that is far better than the best `predicted` error."""
    return max(accuracy, min(predicted, FOLLOWED) / 3.0)


class Request(NamedTuple):
    """The accuracy, and whatever else the user has fixed."""

    accuracy: float
    trial_map: str | None = None
    dimension: int | None = None
    largest_dimension: int | None = None
    clusters: int | None = None
    scheme: tuple[str, Scheme] | None = None
    dt: float | None = None


class Shape(NamedTuple):
    """The kind and the sizes of an atlas."""

    trial_map: str
    dimension: int
    clusters: int | None

    def fit(self, data: TuningData, fold: Fold) -> Atlas:
        kind = RadialManifold if self.trial_map == "rbf" else LocalBases
        return kind.fit(fold.fit(data, self.dimension, self.clusters))


class Candidate(NamedTuple):
    shape: Shape
    atlas: Atlas
    seen_error: float  #: of its projection
    held_out_error: float

    @property
    def step_cost(self) -> float:
        return step_cost(self.atlas, _USUAL_UNKNOWNS * self.atlas.dimension)


def _state_error(judge: Judge, atlas: Atlas) -> float:
    """Of the seen snapshots plus that of the judged run's, since the latter alone is mostly what no basis has."""
    paths = [
        np.concatenate([path for _, path in judge.fold.runs(judge.data)]),
        judge.data.runs[judge.fold.judged or 0][1],
    ]
    thinned = [path[:: -(-len(path) // 256)] for path in paths]
    return sum(float(np.sqrt(np.mean(np.square(atlas.projection(path) - path)))) for path in thinned)


def _atlases(judge: Judge, request: Request) -> Iterator[tuple[Shape, Atlas]]:
    """For each dimension: the affine map, and the fewest local bases that are as good as any."""
    data, fold, kinds = judge.data, judge.fold, [request.trial_map] if request.trial_map else TUNED_MAPS
    most = fold.fit(data, request.dimension or request.largest_dimension or _DIMENSIONS[-1], None).dimension or 1

    def dimensions(*sizes: int) -> list[int]:
        return [most] if request.dimension else sorted({min(size, most) for size in sizes})

    if "affine" in kinds:
        largest = Shape("affine", most, 1).fit(data, fold)
        yield from ((Shape("affine", size, 1), largest.with_dimension(size)) for size in dimensions(8, *_DIMENSIONS))
    snapshots = sum(len(times) for times, _ in fold.runs(data))
    counts = [count for count in _CLUSTERS if count * _FEWEST_SNAPSHOTS_PER_CLUSTER <= snapshots]
    counts = [request.clusters] if request.clusters else counts or [2] * (len(kinds) == 1)
    if "local" in kinds and counts:
        fitted = [Shape("local", most, count).fit(data, fold) for count in counts]
        for size in dimensions(*_DIMENSIONS):
            errors = [_state_error(judge, atlas.with_dimension(size)) for atlas in fitted]
            chosen = next(number for number, error in enumerate(errors) if error <= EQUAL * min(errors))
            yield Shape("local", size, counts[chosen]), fitted[chosen].with_dimension(size)
    if "rbf" in kinds:
        for size in dimensions(DEFAULT_DIMENSION, *_DIMENSIONS[: len(kinds) == 1]):
            yield (shape := Shape("rbf", size, request.clusters if len(kinds) == 1 else None)), shape.fit(data, fold)


def candidates(judge: Judge, request: Request, factor: float) -> list[Candidate]:
    """Those whose projection leaves room for the accuracy, or is about as good as any, the cheapest first.

    An error on the held-out data counts with a `factor`.
    """
    found = [Candidate(shape, atlas, *judge.projection_errors(atlas)) for shape, atlas in _atlases(judge, request)]
    allowed = wanted_replay(request.accuracy, factor * min(each.held_out_error for each in found))
    limit = max(_PROJECTION_SHARE * allowed, EQUAL**2 * min(each.seen_error for each in found))
    found = [each for each in found if each.seen_error <= limit]
    limit = max(_PROJECTION_SHARE * request.accuracy / factor, _NOISE * min(each.held_out_error for each in found))
    found = [each for each in found if each.held_out_error <= limit]
    return sorted(found, key=lambda each: (each.step_cost, each.held_out_error))
