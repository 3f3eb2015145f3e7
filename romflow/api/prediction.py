"""What a trained model gives at one point."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from romflow.analysis.histories import Table
from romflow.api.trajectory import Trajectory
from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.flow.fields import FlowFields
from romflow.mesh.elements import simplices
from romflow.results.surface import surface_columns
from romflow.rom.steady.model import DWR, SteadyPrediction
from romflow.stages.steady_predictor import Answer, SteadyPredictor


@dataclass(frozen=True, eq=False)
class Prediction:
    """A reduced run. One of the steady method `dwr` also has the properties below, which are computed on first use.

    Attributes:
        outputs: for each output, such as a probe, `cl` or `cd`: if steady the `value` and the estimated size of its
            `error`, and else the `mean`, `rms` and dominant `frequency`.
        history: the columns of history.csv. A steady run has two rows, its first guess and its answer.
        indicator: the relative residual that the model leaves; for `dwr`, the largest estimated error as a share of
            its output's range. The larger it is, the less the result is to be trusted.
        extrapolated: whether the point lies outside the training points.
        seconds: the time that this prediction took, with its set-up.
        trajectory: the states, for the model of an ODE.
        answered_by: for `dwr`, what gave each output: that model, an interpolation, or the full model.
        expected_error: of a tuned unsteady model, the worst output's fluctuation error, from its validation.
        followed_until: the time beyond which that is over 0.5. Then only the statistics mean anything.
        expected_statistics: the errors of the `mean`, the `rms`, the `spectrum` and the `frequency`.
    """

    outputs: Table
    history: dict[str, Floats]
    indicator: float
    extrapolated: bool
    seconds: float
    trajectory: Trajectory | None = None
    answered_by: dict[str, str] = field(default_factory=dict)
    expected_error: float | None = None
    followed_until: float | None = None
    expected_statistics: dict[str, float] | None = None

    @classmethod
    def _of(cls, predictor: SteadyPredictor, answer: Answer, extrapolated: bool, seconds: float) -> "Prediction":
        history = {"time": np.arange(2.0)} | dict(zip(predictor.names, answer.history.T, strict=True))
        prediction = cls(answer.outputs, history, answer.indicator, extrapolated, seconds, None, answer.answered_by)
        vars(prediction)["_source"] = predictor, answer.prediction
        return prediction

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps what has been computed, and leaves the model behind."""
        return {name: value for name, value in vars(self).items() if name != "_source"}

    def _steady(self, wanted: str) -> tuple[SteadyPredictor, SteadyPrediction]:
        if "_source" not in vars(self):
            raise InputError(f"only a prediction of the steady method '{DWR}' has {wanted}, and no copy of one")
        return vars(self)["_source"]

    @cached_property
    def gradients(self) -> Table:
        """Each output's derivative by each parameter, as in `gradients["cd"]["mach"]`. An angle's is per degree."""
        predictor, prediction = self._steady("gradients")
        with threadpool_limits(1):
            return predictor.gradients(prediction)

    @cached_property
    def surface(self) -> dict[str, np.ndarray]:
        """The columns of surface.csv: each wall node's `marker`, position, `cp`, friction, `y_plus` and `heat_flux`."""
        predictor, prediction = self._steady("a surface")
        outputs, state = predictor.walls(prediction)
        return surface_columns(outputs.markers, [outputs.surface(state)])

    @cached_property
    def fields(self) -> dict[str, np.ndarray]:
        """The fields of `romflow export` at all nodes, the `state`, and the `points`, `cells` and `elements`."""
        predictor, prediction = self._steady("fields")
        mesh = predictor.mesh(prediction.values)
        fields = FlowFields(predictor.family.problem(prediction.values), mesh)(prediction.state)
        arrays = {"state": prediction.state, "points": mesh.points, "cells": simplices(mesh.cells, mesh.dimension)[0]}
        return fields | {name: array.copy() for name, array in (arrays | {"elements": mesh.cells}).items()}
