"""The runs whose snapshots train a hyper-reduced model: residuals D W r, and their Jacobians times vectors.

A sample must see the residuals that the model leaves, and all of J Phi. A run's own updates lean towards a few
directions, and GNAT drifts or blows up along the rest. Products with random combinations of the modes reach them all.
The paper (Carlberg, Barone and Antil 2017) keeps the residual of every Gauss-Newton iteration of LSPG instead.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from romflow.arrays import Floats
from romflow.parallel import Comm, allreduce
from romflow.rom.gauss_newton import GaussNewton, Iteration
from romflow.rom.online import OnlineRun, ReducedOrderModel, ReducedRun, Stepping, run_in_memory
from romflow.rom.parameters import ParameterSamples, Values
from romflow.rom.reduced_basis import BasisMetadata
from romflow.rom.trial.atlas import Atlas
from romflow.rom.weighting import residual_metric
from romflow.stepping.march import Level
from romflow.stepping.schemes import Multistep, Scheme
from romflow.stepping.stages import Stage, combination
from romflow.stepping.tables import SCHEMES

# Training gives at least this many products for each mode of the trial basis, and at least this many in all.
_PRODUCTS_PER_MODE, _FEWEST_PRODUCTS = 4, 240
_STEADY_POINTS_PER_PARAMETER = 24
#: That of the training runs, and of the check and the greedy search where the model has no scheme of its own.
TRAINING_SCHEME = SCHEMES["bdf2"]


class Recipe(NamedTuple):
    solves: bool  #: whether it runs LSPG, or follows the projected snapshots
    products: bool  #: whether it keeps products with the Jacobian


#: The words of `hyper.training`.
RECIPES = {"projection": Recipe(False, True), "lspg": Recipe(True, True), "lspg-residuals": Recipe(True, False)}


def product_count(modes: int) -> int:
    """About how many products with the Jacobian the training runs give together."""
    return max(_PRODUCTS_PER_MODE * modes, _FEWEST_PRODUCTS)


def steady_points(samples: ParameterSamples) -> list[Values]:
    """A steady model leaves no residual at its training points, so it is trained and checked between them."""
    return samples.between(_STEADY_POINTS_PER_PARAMETER * len(samples.parameters))


def training_stepping(
    method: str, metadata: BasisMetadata, dt: float, run: int, scheme: Scheme = TRAINING_SCHEME
) -> Stepping:
    """That of training and of its check: over the whole of one full `run`, with the method's defaults."""
    solver = GaussNewton.for_method(method)
    if metadata.steady:
        return Stepping.steady(solver)
    return Stepping.fixed(scheme, dt, float(metadata.projection.runs()[run][0][-1]), solver)


def training_steps(metadata: BasisMetadata, dt: float) -> list[int]:
    """The length of each training run: there is one for each unsteady full run, or one for all steady ones."""
    if metadata.steady:
        return [len(steady_points(metadata.samples))]
    return [training_stepping("lspg", metadata, dt, run).steps for run in range(len(metadata.samples.points))]


class _Collector:
    """Chooses what to keep of each step. The training runs share the products between them."""

    def __init__(self, comm: Comm, recipe: Recipe, modes: int, steps: Sequence[int], run: int) -> None:
        self._comm, self._recipe, self._modes = comm, recipe, modes
        self._first, self._steps = run * steps[run], len(steps) * steps[run]
        self.iterations: list[Iteration] = []

    def directions(self, step: int) -> Floats:
        """(count, modes) a step's random combinations, seeded by its number. A long run skips some steps."""
        step, wanted = self._first + step, product_count(self._modes)
        count = 0 if step % max(self._steps // wanted, 1) else -(-wanted // max(self._steps, 1))
        return np.random.default_rng(step).standard_normal((count, self._modes))

    def if_finite(self, vectors: list[Floats]) -> list[Floats]:
        """A projected snapshot may be no valid state, and then gives nothing."""
        return vectors if np.isfinite(allreduce(self._comm, np.array([np.sum(vectors)]))[0]) else []

    def from_iterations(self, step: int) -> list[Floats]:
        """The residual that an LSPG step leaves and its products, or the residuals of all its iterations."""
        vectors, directions = [], self.directions(step)
        if not self._recipe.products:
            vectors = [iteration.residuals[0] for iteration in self.iterations]
        elif self.iterations and len(directions):
            last = self.iterations[-1]
            change, *products = (last.jacobians[0] @ y[: len(last.update)] for y in [last.update, *directions])
            vectors = [last.residuals[0] + change, *products]
        self.iterations.clear()
        return self.if_finite(vectors)


class _LspgRun(OnlineRun):
    def __init__(self, model: ReducedOrderModel, values: Values, stepping: Stepping, collector: _Collector) -> None:
        super().__init__(model, values, stepping)
        self._collector, self.solver.observer = collector, collector.iterations.append

    def snapshots(self, level: Level) -> list[Floats]:
        return self._collector.from_iterations(level.step)


class _IndependentSteps:
    """The base of a `ReducedRun` whose steps do not depend on each other."""

    def __init__(self, steps: int, dt: float, names: Sequence[str], collector: _Collector) -> None:
        self._steps, self._dt, self._collector = steps, dt, collector
        self.start: Floats = np.zeros(1)
        self.outputs: Floats = np.full(len(names), np.nan)
        self.names = names

    def _take(self, step: int) -> None:
        pass

    def levels(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        for step in range(start.step + 1, self._steps + 1):
            self._take(step)
            yield Level(step, step * self._dt, start.past)

    def work(self) -> dict[str, int]:
        return {}


class _ProjectionRun(_IndependentSteps):
    """Takes BDF2's residuals along a cubic spline through a run's projected snapshots, and solves nothing."""

    def __init__(self, model: ReducedOrderModel, run: int, stepping: Stepping, collector: _Collector) -> None:
        super().__init__(stepping.steps, stepping.dt, [], collector)
        values = model.metadata.samples.values[run]
        self._system = system = model.problem.at(values)
        basis = model.basis.restrict(system.nodes)
        self._trial = basis.lifted(model.problem.reference_state(values))
        self._metric = residual_metric(system, basis.product.restrict(slice(system.rows)))
        self._path = CubicSpline(*model.metadata.projection.runs()[run])
        zero = np.zeros(basis.size)
        self._atlas = self._trial if isinstance(self._trial, Atlas) else None
        flat = self._trial.affine or self._atlas
        self._affine = (self._trial.state(zero), self._trial.tangent(zero)) if flat else None

    def _mapped(self, here: Floats, stage: Stage, directions: Floats) -> tuple[Floats, Floats, Floats]:
        """The state x, x - base, and the tangent times the directions. An affine map takes one pass over its modes."""
        if self._affine:
            origin, tangent = self._affine
            images = np.array([here, here - stage.base, *directions]) @ tangent.reshape(-1, len(here)).T
            images = images.reshape(-1, *origin.shape)
            return origin + images[0], images[1], images[2:]
        state, (factors, past) = self._trial.state(here), zip(*stage.past, strict=True)
        base = combination(factors, [self._trial.state(coordinates) for coordinates in past])
        return state, state - base, np.moveaxis(self._trial.tangent(here) @ directions.T, 2, 0)

    def snapshots(self, level: Level) -> list[Floats]:
        system, step, directions = self._system, level.step, self._collector.directions(level.step)
        if step == 0 or len(directions) == 0:
            return []
        scheme = SCHEMES["bdf2" if step > 1 else "bdf1"]
        assert isinstance(scheme, Multistep)
        points = self._path(self._dt * (step - np.arange(scheme.levels + 1)))
        if self._atlas:
            chart = self._atlas.charts[self._atlas.chart_of(points[0])]
            jacobian = chart.jacobian(chart.unknowns(points[0]))
            points, directions = chart.projection(points), directions[:, : jacobian.shape[1]] @ jacobian.T
        here, *past = points
        stage = scheme.stage(past, self._dt, step)
        state, change, vectors = self._mapped(here, stage, directions)
        results = [change[: system.rows] - stage.weight * system.rhs(state, stage.time)]
        for vector in vectors:
            product = system.jacobian_action(state, stage.time, vector[:, :, None])[..., 0]
            results.append(vector[: system.rows] - stage.weight * product)
        return self._collector.if_finite([self._metric.weigh(result) for result in results])


class _SteadyRun(_IndependentSteps):
    """Step k is LSPG at the k-th of the `steady_points`, with NaN for outputs where that fails."""

    def __init__(self, model: ReducedOrderModel, stepping: Stepping, collector: _Collector) -> None:
        self._model, self._stepping, self._points = model, stepping, steady_points(model.metadata.samples)
        super().__init__(len(self._points), 1.0, model.problem.outputs(self._points[0]).names, collector)

    def _take(self, step: int) -> None:
        run = OnlineRun(self._model, self._points[step - 1], self._stepping)
        run.solver.observer = self._collector.iterations.append
        self.outputs = np.full(len(self.names), np.nan) if run_in_memory(run).failure else run.outputs

    def snapshots(self, level: Level) -> list[Floats]:
        return self._collector.from_iterations(level.step)


def training_run(model: ReducedOrderModel, recipe: str, dt: float, run: int) -> ReducedRun:
    """One of the `training_steps` runs, whose snapshots are (rows, variables). `model` is LSPG on all nodes."""
    metadata, stepping = model.metadata, training_stepping("lspg", model.metadata, dt, run)
    collector = _Collector(model.problem.comm, RECIPES[recipe], model.basis.size, training_steps(metadata, dt), run)
    if metadata.steady:
        return _SteadyRun(model, stepping, collector)
    if RECIPES[recipe].solves:
        return _LspgRun(model, metadata.samples.values[run], stepping, collector)
    return _ProjectionRun(model, run, stepping, collector)
