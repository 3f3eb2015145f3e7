"""A flow's DWR model from its file, answering in the units of a case. It runs on one rank."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from romflow.analysis.histories import Table, finite
from romflow.arrays import Floats
from romflow.case.schema import Case
from romflow.errors import InputError
from romflow.flow.outputs import Outputs
from romflow.mesh.mesh import Mesh
from romflow.rom.parameters import Values
from romflow.rom.steady.model import FULL_MODEL, SteadyModel, SteadyPrediction
from romflow.solvers.steady import Convergence
from romflow.stages.columns import history_columns
from romflow.stages.flow_models import FlowFamily
from romflow.stages.sensitivities import flow_sensitivities, gradient_table
from romflow.store.models import open_model


class Answer(NamedTuple):
    outputs: Table  #: each one's `value` and `error`
    answered_by: dict[str, str]
    history: Floats  #: (2, outputs) the first guess, and the answer
    indicator: float  #: the largest estimated error, as a share of its output's range
    note: str | None  #: why the full solver has finished it
    prediction: SteadyPrediction


class SteadyPredictor:
    """Attributes: `names` are the outputs', and `family` is at a unit reference area."""

    def __init__(self, path: Path, case: Case) -> None:
        with open_model(path) as file:
            parts, samples, output_mesh = file.steady(), file.metadata().samples, file.output_mesh()
        self.family, self._whole = FlowFamily(case.at_unit_area(), parts.mesh, output_mesh, MPI.COMM_SELF), parts.mesh
        self.model = SteadyModel(self.family, samples, parts.library, parts.validation, case.rom.modes)
        if (case.rom.modes or 0) > self.model.modes:
            raise InputError(f"rom.modes is {case.rom.modes}, but {path} holds only {self.model.modes}")
        self.model.warm_up()
        self._case = case
        columns, time = history_columns(case.settings()), case.time
        self.names, self._units = [each.name for each in columns], np.array([each.unit for each in columns])
        self._convergence = Convergence(time.relative_tolerance, time.iteration_limit, case.solver.petsc_options)
        self.training_outputs = parts.library.outputs[:, 0] / self._units

    def _doubt(self, prediction: SteadyPrediction, accuracy: float) -> str | None:
        errors = prediction.estimate.errors
        if not errors.max() <= accuracy:
            name = self.names[int(np.argmax(errors))]
            return f"the estimated error of {name} is {errors.max():.3g} of its range, above the accuracy {accuracy:g}"
        return None if self.model.samples.covers(prediction.values) else "the point lies outside the training points"

    def predict(self, values: Values, accuracy: float | None = None) -> Answer:
        """If it cannot promise the `accuracy`, the full solver finishes the prediction."""
        prediction, note = self.model.predict(values, accuracy), None
        if accuracy and (doubt := self._doubt(prediction, accuracy)):
            prediction, note = self.model.finish(prediction, self._convergence), f"finished by the full solver: {doubt}"
        (found, shares), sources = prediction.estimate, dict(zip(self.names, prediction.sources, strict=True))
        table = zip(self.names, found / self._units, shares * self.model.ranges / self._units, strict=True)
        outputs: Table = {name: {"value": finite(value), "error": finite(error)} for name, value, error in table}
        history = np.array([prediction.first_guess, found]) / self._units
        return Answer(outputs, sources, history, float(shares.max()), note, prediction)

    def first_guess(self, values: Values) -> tuple[Floats, Floats]:
        outputs, state = self.model.first_guess(values)
        return outputs / self._units, state

    def gradients(self, prediction: SteadyPrediction) -> Table:
        """Where the full solver has finished the prediction, they are the full model's too, from its own adjoints."""
        if FULL_MODEL in prediction.sources:
            values = {name: prediction.values[name] for name in self.model.samples.names}
            found = flow_sensitivities(self._case, self.family, values, prediction.state)
            gradients = found.gradients(found.adjoints().vectors)
        else:
            gradients = self.model.gradients(prediction)
        return gradient_table(self.names, self.model.samples.names, gradients / self._units)

    def mesh(self, values: Values) -> Mesh:
        return self._whole.moved(self.family.problem(values).shapes).without_images()

    def walls(self, prediction: SteadyPrediction) -> tuple[Outputs, Floats]:
        """The outputs at its point, and its state at their nodes."""
        outputs = self.family.outputs(prediction.values)
        return outputs, prediction.state[outputs.nodes]
