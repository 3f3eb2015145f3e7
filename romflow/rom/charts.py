"""The reduced model of a time step on an atlas: each stage is solved on the chart that serves its first guess."""

from collections.abc import Callable, Sequence

import numpy as np

from romflow.arrays import Floats
from romflow.rom.gauss_newton import Iteration, ReducedModel
from romflow.rom.trial.atlas import Atlas, Chart
from romflow.stepping.stages import CoupledStages, Point, Stage


class ChartedModel:
    """A `Model` in an atlas's coordinates, from a `ReducedModel` in the unknowns of each chart.

    Past states enter a stage by their projections onto its chart, which need no node and so no sample.
    """

    def __init__(self, atlas: Atlas, models: Sequence[ReducedModel]) -> None:
        self._atlas, self._models, self._model = atlas, models, models[0]
        self.unknowns = sum(model.unknowns for model in models) // len(models)
        self.observer: Callable[[Iteration], None] | None = None

    @property
    def residual_norm(self) -> float:
        return self._model.residual_norm

    @property
    def imbalance(self) -> float:
        return max(model.imbalance for model in self._models)

    def warm_up(self) -> None:
        for model in self._models:
            model.warm_up()

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(sum, zip(*(model.counts for model in self._models), strict=True)))

    def work(self) -> dict[str, int]:
        return dict(zip(ReducedModel.WORK, self.counts, strict=True))

    def _enter(self, coordinates: Floats) -> Chart:
        number = self._atlas.chart_of(coordinates)
        if self._models[number] is not self._model:
            self._model = self._models[number]
            self._model.forget_jacobian()
        self._model.observer = self.observer
        return self._atlas.charts[number]

    def solve(self, stage: Stage, guess: Floats, previous: Floats) -> Floats:
        chart, (factors, past) = self._enter(guess), zip(*stage.past, strict=True)
        start, last, *unknowns = chart.unknowns(np.array([guess, previous, *past]))
        known = [(factor, Point(chart.unknowns(point.coordinates), point.time)) for factor, point in stage.known]
        pairs = list(zip(factors, unknowns, strict=True))
        own = Stage(pairs, stage.weight, stage.time, stage.inertia, known, stage.tangential)
        return chart.coordinates(self._model.solve(own, start, last))

    def solve_coupled(self, stages: CoupledStages, guess: Floats) -> Floats:
        chart = self._enter(guess.mean(axis=0))
        own = stages._replace(start=chart.unknowns(stages.start))
        return chart.coordinates(self._model.solve_coupled(own, chart.unknowns(guess)))

    def velocity(self, point: Point) -> Floats:
        chart = self._enter(point.coordinates)
        unknowns = chart.unknowns(point.coordinates)
        return chart.jacobian(unknowns) @ self._model.velocity(Point(unknowns, point.time))


def charted_state(atlas: Atlas) -> Callable[[Floats], Floats]:
    """The state at a point's projection onto its chart, for the cost of that chart's few modes."""
    maps = [chart.trial_map(atlas.span) for chart in atlas.charts]

    def state(coordinates: Floats) -> Floats:
        number = atlas.chart_of(coordinates)
        return maps[number].state(atlas.charts[number].unknowns(coordinates))

    return state
