"""The online stage: a reduced-order model at one point of its parameters, with its outputs and its error indicator.

The indicator of an unsteady model is the rms of |r| / dt, the part of f that the model does not follow, over that of
|dy / dt|, the part that it does. That of a steady model is |r| over the rms of the training states' coordinates.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from romflow.analysis.histories import History
from romflow.analysis.time_step import advise
from romflow.arrays import Floats, positions
from romflow.errors import SolutionError
from romflow.parallel import allreduce
from romflow.rom.charts import ChartedModel, charted_state
from romflow.rom.gauss_newton import GaussNewton, ReducedModel
from romflow.rom.hyper.interface import Sample, chart_samples
from romflow.rom.parameters import Values
from romflow.rom.problem import ParametricSystem
from romflow.rom.reduced_basis import BasisMetadata, ReducedBasis
from romflow.rom.trial.affine import AffineMap
from romflow.rom.trial.atlas import Atlas
from romflow.rom.weighting import Weighting, WeightingRule
from romflow.stepping.march import Level, failure_at, march, step_count
from romflow.stepping.schemes import Scheme
from romflow.stepping.stages import Stage

# A steady solve's "step" is the whole distance from the origin, so its tolerance is this much tighter.
_STEADY_TOLERANCE = 0.1
_POINTS_AT_ONCE = 64


class Stepping(NamedTuple):
    """How a reduced model is run. A steady one has no scheme, and takes one step of size 1."""

    scheme: Scheme | None
    dt: float
    steps: int
    solver: GaussNewton
    reason: str | None = None  #: for an automatic step
    clock: float = 1.0  #: the factor on f, by which self-tuning takes out a drift of the phase

    @classmethod
    def steady(cls, solver: GaussNewton) -> "Stepping":
        return cls(None, 1.0, 1, solver._replace(tolerance=_STEADY_TOLERANCE * solver.tolerance, jacobian_steps=0))

    @classmethod
    def fixed(cls, scheme: Scheme, dt: float, end: float, solver: GaussNewton) -> "Stepping":
        return cls(scheme, dt, step_count(end, dt), solver)

    @classmethod
    def automatic(
        cls, scheme: Scheme, smallest: float, end: float, solver: GaussNewton, metadata: BasisMetadata, modes: int
    ) -> "Stepping":
        """With the step that suits the leading `modes` of a basis, and no less than the full model's, `smallest`."""
        dt, reason = advise(metadata.projection, modes, scheme, smallest)
        return cls.fixed(scheme, dt, end, solver)._replace(reason=reason)


@dataclass(frozen=True, eq=False)
class ReducedOrderModel:
    """One rank's share of a reduced model that serves every point of its parameters.

    Attributes:
        basis: at least at the nodes of the problem's systems and of its outputs.
        chart_samples: a sample for each chart of an atlas, which then stand in for the `weighting`.
    """

    problem: ParametricSystem
    basis: ReducedBasis
    metadata: BasisMetadata
    weighting: WeightingRule
    chart_samples: Sequence[Sample] = ()

    @classmethod
    def on_sample(
        cls, problem: ParametricSystem, basis: ReducedBasis, metadata: BasisMetadata, sample: Sample
    ) -> "ReducedOrderModel":
        return cls(problem, basis, metadata, sample.weighting, chart_samples(sample))

    @property
    def first_coordinates(self) -> Floats:
        """(runs, size) those of each training run's first snapshot."""
        return np.array([path[0, : self.basis.size] for _, path in self.metadata.projection.runs()])

    def initial_guess(self, values: Values) -> Floats:
        """Interpolated if steady, and else the projection of the initial state.

        Where that is unknown the model starts as its nearest run: oscillations have no common phase to interpolate.
        """
        samples, firsts = self.metadata.samples, self.first_coordinates
        if self.problem.steady:
            return samples.interpolate(firsts, values)
        nearest, state = firsts[samples.nearest(values)], self.problem.initial_state(values)
        return nearest if state is None else self.basis.project(state, nearest)


class ReducedRun(Protocol):
    """A sequence of steps in reduced coordinates, which can go on from any of them.

    Attributes:
        start: the coordinates at step 0.
        names: of the outputs.
        outputs: at the last level that `levels` gave, or at `start`.
    """

    start: Floats
    names: Sequence[str]
    outputs: Floats

    def levels(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        """Take the remaining steps. `numbers` holds whatever else is carried from step to step."""

    def snapshots(self, level: Level) -> list[Floats]:
        """What is worth keeping of the last level that `levels` gave, or of the first."""

    def work(self) -> dict[str, int]:
        """The solver's counts so far."""


class OnlineRun:
    """A `ReducedRun` of a model at one point, whose snapshots are its coordinates. Making it does all set-up.

    Attributes:
        output_state: gives the state at the nodes that the outputs read, from the coordinates.
    """

    def __init__(self, model: ReducedOrderModel, values: Values, stepping: Stepping) -> None:
        problem, self.stepping = model.problem, stepping
        self._model, self._problem, self.functionals = model, problem, problem.outputs(values)
        self.system, reference_state = problem.at(values), problem.reference_state(values)
        basis = model.basis.restrict(self.system.nodes)
        self.trial, self.product = basis.lifted(reference_state), basis.product.restrict(slice(self.system.rows))
        self.solver: ReducedModel | ChartedModel
        if isinstance(self.trial, Atlas):
            self.solver = ChartedModel(self.trial, list(self._chart_models(self.trial)))
        else:
            self.solver = ReducedModel(self.system, self.trial, self.product, self.weighting, stepping.solver)
        self.solver.warm_up()
        self.work = self.solver.work

        firsts = model.first_coordinates
        self._typical = math.sqrt(np.vdot(firsts, firsts) / len(firsts))
        at_outputs = model.basis.restrict(self.functionals.nodes).lifted(reference_state)
        self.output_state = charted_state(at_outputs) if isinstance(at_outputs, Atlas) else at_outputs.state
        self.start = model.initial_guess(values)
        self.names = self.functionals.names
        self.outputs = self.measure(self.start)

    @cached_property
    def weighting(self) -> Weighting:
        return self._model.weighting(self.system, self.product, self._problem.comm)

    def _chart_models(self, atlas: Atlas) -> Iterator[ReducedModel]:
        solver, samples = self.stepping.solver, self._model.chart_samples
        for number, chart in enumerate(atlas.charts):
            if not samples:
                yield ReducedModel(self.system, chart.trial_map(atlas.span), self.product, self.weighting, solver)
                continue
            rows = np.flatnonzero(np.isin(self.system.nodes[: self.system.rows], samples[number].nodes))
            system, product = self.system.restrict(rows), self.product.restrict(rows)
            trial = chart.trial_map(atlas.span.restrict(positions(self.system.nodes, system.nodes)))
            yield ReducedModel(
                system, trial, product, samples[number].weighting(system, product, self._problem.comm), solver
            )

    def measure(self, coordinates: Floats) -> Floats:
        if not self.names:
            return np.zeros(0)
        return allreduce(self._problem.comm, self.functionals.measure(self.output_state(coordinates)))

    def snapshots(self, level: Level) -> list[Floats]:
        return [level.past[0]]

    def _solve_steady(self, start: Level) -> Iterator[Level]:
        origin = np.zeros(self.trial.size)
        stage = Stage([(1.0, origin)], 1.0, 0.0, inertia=0.0)
        try:
            if start.step == 0:
                yield Level(1, 1.0, [self.solver.solve(stage, start.past[0], origin)])
        except SolutionError as error:
            raise SolutionError(f"to find a steady state: {error}") from None

    def levels(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        """Take the remaining steps, and keep the `indicator` in `numbers`."""
        (scheme, dt, steps, _, _, clock), last = self.stepping, start.past[0]
        for level in march(self.solver, scheme, clock * dt, start, steps) if scheme else self._solve_steady(start):
            level = Level(level.step, level.step * dt, *level[2:])
            outputs = self.measure(level.past[0])
            # A sample need not hold the nodes of the outputs, so a blow-up may show there first.
            if defect := self._problem.output_defect(outputs):
                raise failure_at(level.step, level.time, defect)
            speed = float(np.linalg.norm(level.past[0] - last)) / dt if scheme else self._typical
            missed = numbers.get("missed_squares", 0.0) + self.solver.residual_norm**2
            followed = numbers.get("followed_squares", 0.0) + speed**2
            indicator = math.sqrt(missed / (followed or 1.0))
            numbers.update(missed_squares=missed, followed_squares=followed, indicator=indicator)
            if self.stepping.solver.conservative:
                numbers["imbalance"] = max(numbers.get("imbalance", 0.0), self.solver.imbalance)
            self.outputs, last = outputs, level.past[0]
            yield level


def outputs_along(problem: ParametricSystem, basis: ReducedBasis, values: Values, path: Floats) -> dict[str, Floats]:
    """Each output at (points, size) coordinates, on one rank alone."""
    outputs = problem.outputs(values)
    trial = basis.restrict(outputs.nodes).lifted(problem.reference_state(values))
    states: Iterator[Floats] = map(trial.state, path)
    if isinstance(flat := trial.span if isinstance(trial, Atlas) else trial, AffineMap):
        pieces = (flat.times(piece.T) for piece in np.array_split(path, -(-len(path) // _POINTS_AT_ONCE)))
        states = (flat.origin + change for piece in pieces for change in np.moveaxis(piece, 2, 0).copy())
    return dict(zip(outputs.names, np.transpose(list(map(outputs.measure, states))), strict=True))


class Outcome(NamedTuple):
    """A run that was kept in memory, up to its last valid step."""

    history: History  #: the time and each output
    snapshot_times: Floats
    snapshots: Floats  #: an online run's (steps + 1, size) coordinates
    indicator: float  #: infinite after a failure
    failure: str | None


def run_in_memory(run: ReducedRun) -> Outcome:
    first, numbers, failure = Level(0, 0.0, [run.start]), {"indicator": math.inf}, None
    rows, times, snapshots = [], [], []

    def keep(level: Level) -> None:
        rows.append(np.append(level.time, run.outputs))
        for snapshot in run.snapshots(level):
            times.append(level.time)
            snapshots.append(snapshot)

    keep(first)
    try:
        for level in run.levels(first, numbers):
            keep(level)
    except SolutionError as error:
        failure, numbers["indicator"] = str(error), math.inf
    history = dict(zip(["time", *run.names], np.transpose(rows), strict=True))
    return Outcome(history, np.array(times), np.array(snapshots), numbers["indicator"], failure)
