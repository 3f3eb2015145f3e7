"""A trained model, loaded once and evaluated at many points."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from romflow.analysis.histories import History, finite, statistics
from romflow.api.arguments import positive
from romflow.api.prediction import Prediction
from romflow.api.reduced import outcome_of
from romflow.api.trajectory import Trajectory
from romflow.case.loading import load_case
from romflow.case.reduction import is_trained
from romflow.case.schema import Case
from romflow.errors import InputError, SolutionError, suggestion
from romflow.rom.offline.training import MethodResult, check_warning
from romflow.rom.online import OnlineRun, Outcome, Stepping
from romflow.rom.parameters import ParameterSamples, Values
from romflow.rom.steady.model import DWR
from romflow.rom.steady.projections import ProjectionErrors
from romflow.rom.tuning.result import Tuning, expectation, tuned_modes
from romflow.stages.flow_models import from_model_file, is_as_tuned, stepping_of
from romflow.stages.model_file import OutputValidation, load_description
from romflow.stages.sources import only_trained_methods
from romflow.stages.steady_predictor import SteadyPredictor
from romflow.store.models import open_model


def check_modes(path: Path, modes: int | None, stored: int) -> None:
    if (modes or stored) > stored:
        raise InputError(f"modes is {modes}, but {path} holds only {stored}")


class TrainedModel:
    """A reduced model over some parameters. Make one with `load_model` or `train_model`.

    Attributes:
        parameters: the lowest and the highest training value of each parameter.
        method: the method that it runs.
        check: the result of the training's check: the fluctuation `error`, whether it has `passed`, and the number of
            `sample_nodes`. The check replays the training runs, so it says nothing of other points. For `dwr` the
            `error` is the worst in `validation`.
        validation: for a steady flow, each output's errors at the training runs that were left out in turn, as in the
            training's summary.json.
        tuning: for an unsteady model with an accuracy, what was chosen and its errors on held-out data, as there.
    """

    validation: dict[str, OutputValidation]
    tuning: Tuning | None = None
    _as_tuned = True
    _steady: SteadyPredictor | None = None
    _errors: ProjectionErrors | None = None

    def __init__(self, path: Path, method: str | None, modes: int | None, case: Case | None = None) -> None:
        description, chosen = load_description(path), {"methods": method, "modes": modes}
        overrides = [f"rom.{key}={value}" for key, value in chosen.items() if value is not None]
        self._case = case = case or load_case(path, overrides, description.portable_case())
        if not is_trained(method := case.rom.methods[0]):
            raise only_trained_methods(path)
        with open_model(path) as file:
            metadata = file.metadata(method)
        if method == DWR:
            self._steady = SteadyPredictor(path, case)
        else:
            self.tuning = description.tuning(method)
            if self.tuning:
                modes, self._as_tuned = (
                    tuned_modes(self.tuning, case.rom.modes, "modes"),
                    is_as_tuned(case, self.tuning),
                )
            else:
                check_modes(path, modes := case.rom.modes, metadata.size)
            self._model = from_model_file(path, case, method, metadata, modes, MPI.COMM_SELF)
            self._errors = ProjectionErrors(self._model) if metadata.steady else None
        self._adopt(metadata.samples, method, description.summary["methods"][method], description.summary["tolerance"])
        if warning := case.accuracy_warning(method):
            warnings.warn(warning, stacklevel=3)
        self.validation = description.summary.get("validation", {})

    def _adopt(self, samples: ParameterSamples, method: str, check: MethodResult, tolerance: float | None) -> None:
        self._samples, self._threads = samples, ThreadpoolController()
        self.parameters, self.method, self.check = samples.ranges, method, check
        self.validation = {}
        if not self.tuning and (warning := check_warning(method, check, tolerance)):
            warnings.warn(warning, stacklevel=4)

    def _set_up(self, parameters: Values, changes: dict[str, float | str]) -> tuple[Values, Stepping]:
        """The value of every parameter, and the stepping with the `changes` to its dt and end."""
        case = self._case.at(parameters)
        case = case.model_copy(update={"rom": case.rom.model_copy(update=changes)})
        stepping = stepping_of(case, self.method, self._model.metadata, self._model.basis.size, self.tuning)
        return case.parameter_values(self.parameters), stepping

    def _expectation(self, values: Values, stepping: Stepping, history: History) -> dict[str, Any]:
        """Empty unless the model runs as it was tuned."""
        if not (tuning := self.tuning) or not self._as_tuned or stepping.dt != tuning["dt"]:
            return {}
        # Its last step may pass the end that it was given.
        return dict(expectation(tuning, self._samples, values, (stepping.steps - 1) * stepping.dt, history))

    def _trajectory(self, outcome: Outcome) -> Trajectory | None:
        if outcome.failure:
            raise SolutionError(f"the solution failed {outcome.failure}")
        return None

    def _extrapolates(self, values: Values) -> bool:
        if warning := self._samples.extrapolation_warning(values):
            warnings.warn(warning, stacklevel=3)
        return bool(warning)

    def predict(
        self,
        *,
        dt: float | str | None = None,
        end: float | None = None,
        accuracy: float | None = None,
        **parameters: float,
    ) -> Prediction:
        """Run the model at one point. It warns if that lies outside the training points, or if an iteration stalls.

        Args:
            dt: the time step, or "auto". By default that of the training.
            end: the time to reach. By default that of the training.
            accuracy: for `dwr`, the error that is allowed, as a share of each output's range. If the model cannot
                promise it, the full solver finishes the prediction. By default the case's `rom.accuracy`.
            parameters: their values. Those of a flow default to its case's.

        Returns:
            The outputs, their history and the error indicator.

        Raises:
            SolutionError: if the model blows up.
        """
        start = time.perf_counter()
        if accuracy is not None and "accuracy" in self.parameters:
            parameters, accuracy = parameters | {"accuracy": accuracy}, None
        if accuracy is not None and not self._steady:
            raise InputError(
                f"only the steady method '{DWR}' takes an accuracy here: an unsteady one is trained for it"
            )
        for name in parameters:
            if name not in self.parameters:
                remedy = suggestion(name, self.parameters) if self.parameters else "it has none"
                raise InputError(f"'{name}' is no parameter of this model: {remedy}")
        given = {key: value for key, value in (("dt", dt), ("end", end)) if value is not None}
        given = {key: value if (key, value) == ("dt", "auto") else positive(key, value) for key, value in given.items()}
        with self._threads.limit(limits=1):
            if self._steady:
                values = self._case.at(parameters).parameter_values(self.parameters)
                accuracy = self._case.rom.accuracy if accuracy is None else positive("accuracy", accuracy)
                extrapolated, answer = self._extrapolates(values), self._steady.predict(values, accuracy)
                return Prediction._of(self._steady, answer, extrapolated, time.perf_counter() - start)
            values, stepping = self._set_up(parameters, given)
            extrapolated, outcome = self._extrapolates(values), outcome_of(OnlineRun(self._model, values, stepping))
        trajectory, history = self._trajectory(outcome), dict(outcome.history)
        outputs = statistics(history, self._model.problem.steady)
        if self._errors:
            errors = self._errors.at(values, np.array([history[name][-1] for name in outputs]))
            outputs = {
                name: row | {"error": finite(error)} for (name, row), error in zip(outputs.items(), errors, strict=True)
            }
        expected, seconds = self._expectation(values, stepping, history), time.perf_counter() - start
        return Prediction(outputs, history, outcome.indicator, extrapolated, seconds, trajectory, **expected)
