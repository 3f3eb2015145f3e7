"""The data of self-tuning, and its split into what a basis sees and what judges the model.

One run is split in time. Of several runs, whole ones are left out.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from romflow.analysis.histories import History
from romflow.analysis.projection import Projection
from romflow.analysis.waveforms import Signals, fluctuation_errors
from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.parallel import Comm
from romflow.rom.online import outputs_along
from romflow.rom.problem import ParametricSystem
from romflow.rom.reduced_basis import BasisMetadata, ReducedBasis
from romflow.rom.steady.estimates import folds, judged_folds
from romflow.rom.trial.affine import AffineMap
from romflow.rom.trial.interface import PodFit

log = logging.getLogger("romflow")

#: The share of one run that the basis sees.
SEEN_SHARE = 2 / 3
FEWEST_TUNING_SNAPSHOTS = 24
_MOST_FOLDS = 3
# Runs start alike if their first states differ by less than this share of their fluctuation.
_SAME_START = 1e-3
# An output is noise if it moves by less than this share of its size, or if even the whole span misses the second.
_CONSTANT, _NOISE = 1e-7, 0.5
# The outputs of at most so many snapshots of a run are measured.
_MOST_MEASURED = 400


@dataclass(frozen=True, eq=False)
class TuningData:
    """One rank's share of what self-tuning works on.

    Attributes:
        problem: on all nodes.
        span: the large affine basis, at the nodes of the problem's systems.
        histories: each full run's. Where one is None, its snapshots stand for it as the span holds them.
        restricted: on rank 0 and for it alone, gives the problem on some sample nodes, with the span there.
        full_step: the full model's time step.
        reach: as in `grow_weights`, at the rows of the problem's systems.
        before_work: is called on all ranks wherever the tuning may be interrupted.
    """

    problem: ParametricSystem
    span: ReducedBasis
    metadata: BasisMetadata
    histories: Sequence[History | None]
    restricted: Callable[[Ints], tuple[ParametricSystem, ReducedBasis]]
    full_step: float
    reach: Any = None
    before_work: Callable[[], None] = lambda: None

    @property
    def comm(self) -> Comm:
        return self.problem.comm

    @cached_property
    def runs(self) -> list[tuple[Floats, Floats]]:
        """Each one's times and coordinates."""
        return self.metadata.projection.runs()

    @cached_property
    def end(self) -> float:
        return self.metadata.end

    @cached_property
    def autonomous(self) -> bool:
        return self.restricted(np.zeros(1, dtype=int))[0].at(self.metadata.samples.values[0]).autonomous

    @cached_property
    def in_phase(self) -> bool:
        """Whether a run at new parameters starts from the full model's own state: it is known, or the same for all."""
        firsts, coordinates = np.array([path[0] for _, path in self.runs]), self.metadata.projection.coordinates
        same = np.linalg.norm(firsts.std(axis=0)) <= _SAME_START * np.linalg.norm(coordinates.std(axis=0))
        return bool(same) or self.problem.initial_state(self.metadata.samples.values[0]) is not None


class Truth:
    """On rank 0: the full runs' outputs within the training window, without those that do not move.

    Attributes:
        names: of those outputs.
        signals: each run's.
        period: the longest dominant one.
        time_scale: that of the quickest output.
    """

    def __init__(self, data: TuningData) -> None:
        self._data, (self._problem, self._span) = data, data.restricted(np.zeros(1, dtype=int))
        self.names = everything = list(self._problem.outputs(data.metadata.samples.values[0]).names)
        self.signals, moving = [], np.ones(len(everything), dtype=bool)
        for number, ((times, path), history) in enumerate(zip(data.runs, data.histories, strict=True)):
            exact = history and all(np.isfinite(history.get(name, np.nan)).all() for name in everything)
            stride = -(-len(times) // _MOST_MEASURED) if exact else 1
            spanned = self.measured(number, times[::stride], path[::stride])
            self.signals.append(true := Signals.of(history, everything) if history and exact else spanned)
            moving &= np.nan_to_num(fluctuation_errors(true, spanned)) < _NOISE
            moving &= spanned.values.std(axis=1) > _CONSTANT * np.abs(spanned.values).max(axis=1)
        if not moving.any():
            raise InputError("no output moves during the training run, so there is no fluctuation error to tune for")
        # Such as the friction in a flow without viscosity.
        absent = ~np.any([each.values.any(axis=1) for each in self.signals], axis=0)
        if idle := [name for name, kept in zip(everything, moving | absent, strict=True) if not kept]:
            log.warning("the accuracy leaves out what is constant or mere noise in a training run: %s", ", ".join(idle))
        self.names = [name for name, kept in zip(everything, moving, strict=True) if kept]
        self.signals = [Signals(times, values[moving]).until(data.end) for times, values in self.signals]
        thinned = [each.between(0.0, data.end) for each in self.signals]
        self.period, self.time_scale = max(each.period for each in thinned), min(each.time_scale for each in thinned)

    def measured(self, run: int, times: Floats, path: Floats) -> Signals:
        """The outputs along some coordinates, at a run's parameters."""
        outputs = outputs_along(self._problem, self._span, self._data.metadata.samples.values[run], path)
        return Signals.of({"time": times} | outputs, self.names)


class Fold(NamedTuple):
    """What a basis sees, and what its model is judged on.

    Attributes:
        seen: the numbers of the runs that the basis sees, up to the time `seen_until`.
        judged: the number of the run that judges it, or None.
        distance: from that run to the nearest seen one, in the unit box of the parameters.
    """

    seen: list[int]
    seen_until: float
    judged: int | None = None
    distance: float = 0.0

    @property
    def in_time(self) -> bool:
        """Whether the end of a run judges a basis of its start."""
        return self.judged in self.seen

    def runs(self, data: TuningData) -> list[tuple[Floats, Floats]]:
        """The times and coordinates of the snapshots that are seen."""
        chosen = (data.runs[number] for number in self.seen)
        return [(times[kept], path[kept]) for times, path in chosen for kept in [times <= self.seen_until]]

    def metadata(self, data: TuningData) -> BasisMetadata:
        (times, paths), samples = zip(*self.runs(data), strict=True), data.metadata.samples
        counts = np.array([len(each) for each in times])
        projection = Projection(counts, np.concatenate(times), np.concatenate(paths), np.zeros(0))
        return data.metadata._replace(samples=samples._replace(points=samples.points[self.seen]), projection=projection)

    def fit(self, data: TuningData, dimension: int, clusters: int | None) -> PodFit:
        """For an atlas at no nodes. It gets no more unknowns than the seen snapshots have directions."""
        projection, span = self.metadata(data).projection, data.span.trial.restrict(slice(0))
        assert isinstance(span, AffineMap)
        dimension = min(dimension, len(projection.times) - 1, span.size)
        return PodFit(span, projection.coordinates, _no_snapshots, projection.counts, dimension, clusters)


def _no_snapshots(weights: Floats) -> Floats:
    raise AssertionError("an atlas is fitted to coordinates alone")


def everything(data: TuningData) -> Fold:
    return Fold(list(range(len(data.runs))), data.end)


def validation_folds(data: TuningData) -> list[Fold]:
    """The first serves the search. Of several runs, the most central are left out."""
    if (count := min(len(times) for times, _ in data.runs)) < FEWEST_TUNING_SNAPSHOTS:
        raise InputError(
            f"tuning for an accuracy takes runs of at least {FEWEST_TUNING_SNAPSHOTS} snapshots, not {count}: "
            "train on a longer run, or store more of them"
        )
    if len(data.runs) == 1:
        times = data.runs[0][0]
        return [Fold([0], float(times[round(SEEN_SHARE * (len(times) - 1))]), 0)]
    unit, samples = data.metadata.samples.unit(), data.metadata.samples
    inner = [folds(unit)[number] for number in judged_folds(samples)]
    covered = [
        (run, rest) for run, rest in inner if samples._replace(points=samples.points[rest]).covers(samples.values[run])
    ]
    chosen = sorted(covered or inner, key=lambda fold: np.linalg.norm(unit[fold[0]] - unit.mean(axis=0)))[:_MOST_FOLDS]
    return [
        Fold(rest.tolist(), data.end, run, float(np.linalg.norm(unit[rest] - unit[run], axis=1).min()))
        for run, rest in chosen
    ]
