"""The trained model of a user's ODE, its file, and loading any model."""

import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from romflow.api.arguments import optional_whole, state_of
from romflow.api.bases import Basis, basis_from
from romflow.api.family import OdeFamily, OutputFunctions
from romflow.api.reduced import trajectory_of, unsteady_stepping
from romflow.api.trained import TrainedModel, check_modes
from romflow.api.trajectory import Trajectory
from romflow.errors import InputError, file_error
from romflow.pipeline.records import versions
from romflow.rom.gauss_newton import GaussNewton
from romflow.rom.hyper.interface import Sample
from romflow.rom.offline.training import MethodResult
from romflow.rom.online import Outcome, Stepping
from romflow.rom.parameters import Values
from romflow.rom.reduced_basis import BasisMetadata, ReducedBasis
from romflow.rom.trial.atlas import Atlas
from romflow.rom.trial.interface import untruncated
from romflow.rom.tuning.result import Tuning, clock_at, tuned_modes
from romflow.stepping.schemes import Multistep, RungeKutta, Scheme
from romflow.store.models import open_model, save_model
from romflow.system import System


class OdeDescription(NamedTuple):
    """All that the model's file holds beside its arrays."""

    method: str
    check: MethodResult
    tolerance: float | None  #: of the check
    scheme: dict[str, Any]  #: the integrator's coefficients
    dt: float
    end: float
    solver: dict[str, Any]  #: the fields of `GaussNewton`
    shape: list[int]  #: of the user's states
    system_varies: bool
    initial_varies: bool
    tuning: Tuning | None = None


def coefficients_of(scheme: Scheme) -> dict[str, Any]:
    names = ("alpha", "beta") if isinstance(scheme, Multistep) else ("a", "b", "c")
    return {name: getattr(scheme, name).tolist() for name in names}


def checked_outputs(outputs: Any) -> OutputFunctions:
    if outputs is None:
        return {}
    if not isinstance(outputs, Mapping) or not all(isinstance(n, str) and callable(f) for n, f in outputs.items()):
        raise InputError("outputs should be a dictionary from names to functions of a state")
    if reserved := {"time", "residual"} & set(outputs):
        raise InputError(f"'{min(reserved)}' cannot name an output: choose another name")
    return dict(outputs)


class OdeModel(TrainedModel):
    """The `TrainedModel` of a user's ODE, whose predictions have a `trajectory`. Make one with `train_model`.

    Attributes:
        basis: its reduced basis.
        points: the parameters of each training run.
    """

    def __init__(
        self,
        family: OdeFamily,
        basis: ReducedBasis,
        metadata: BasisMetadata,
        sample: Sample | None,
        description: OdeDescription,
    ) -> None:
        self._sample, self._description = sample, description
        self.basis: Basis = basis_from(basis.trial, basis.product, metadata, family.shape)
        self.points = metadata.samples.values
        self._model = family.reduced(basis, metadata, sample or description.method)
        self.tuning = tuning = description.tuning
        self._as_tuned = bool(tuning and isinstance(basis.trial, Atlas) and basis.trial.dimension == tuning["modes"])
        self._adopt(metadata.samples, description.method, description.check, description.tolerance)

    def _set_up(self, parameters: Values, changes: dict[str, float | str]) -> tuple[Values, Stepping]:
        for parameter in self._model.metadata.samples.parameters:
            value, lowest = parameters.get(parameter.name), 0.0 if parameter.logarithmic else -math.inf
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not lowest < float(value) < math.inf:
                kind = "positive" if parameter.logarithmic else "finite"
                raise InputError(f"the parameter '{parameter.name}' needs a {kind} number, not {value!r}")
        stored = self._description
        scheme = (Multistep if "alpha" in stored.scheme else RungeKutta)(**stored.scheme)
        dt, end = changes.get("dt", stored.dt), changes.get("end", stored.end)
        values = {name: float(parameters[name]) for name in self.parameters}
        dt = stored.dt if self.tuning and dt == "auto" else dt
        stepping = unsteady_stepping(self.basis, scheme, dt, end, GaussNewton(**stored.solver))
        if self.tuning and self._as_tuned and dt == stored.dt:
            return values, stepping._replace(clock=clock_at(self.tuning, self._samples, values))
        return values, stepping

    def _trajectory(self, outcome: Outcome) -> Trajectory:
        return trajectory_of(self.basis, outcome)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one HDF5 file. That holds no code, so `load_model` needs your functions again.

        Args:
            path: the file, which is replaced if it exists.
        """
        if Path(path).is_dir():
            raise InputError(f"{Path(path)} is a folder: name a file, such as {Path(path, 'model.h5')}")
        samples = {self.method: self._sample} if self._sample else {}
        description = {"model": self._description._asdict(), "versions": versions()}
        # The metadata says how many of the map's coordinates are in use.
        basis = dataclasses.replace(self._model.basis, trial=untruncated(self._model.basis.trial))
        try:
            save_model(Path(path), basis, self._model.metadata, samples, description)
        except OSError as error:
            raise file_error(OSError(error.errno, error.strerror, os.fspath(path))) from None


def _load_ode_model(path: Path, method: Any, modes: Any, system: Any, initial: Any, outputs: Any) -> OdeModel:
    modes = optional_whole("modes", modes)
    with open_model(path) as file:
        description, metadata = OdeDescription(**file.description()["model"]), file.metadata()
        if not description.tuning:
            check_modes(path, modes, metadata.size)
        if method not in (None, description.method):
            raise InputError(f"{path} was not trained for '{method}', but for {description.method}")
        basis = file.basis(modes=metadata.size if description.tuning else modes or metadata.size)
        if description.tuning and isinstance(atlas := basis.trial, Atlas):
            basis = dataclasses.replace(
                basis, trial=atlas.with_dimension(tuned_modes(description.tuning, modes, "modes"))
            )
        sample = file.sample(description.method) if description.method in file.methods else None
    if not callable(system) and not isinstance(system, System):
        raise InputError(f"{path} is the model of an ODE, and holds no code: pass its system to load_model")
    if description.system_varies and isinstance(system, System):
        raise InputError(f"the system of {path} should be a function of {', '.join(metadata.samples.names)}")
    if description.initial_varies and initial is None:
        raise InputError(f"the initial state of {path} is a function of its parameters: pass that to load_model")
    family = OdeFamily(system, tuple(description.shape), len(basis.nodes), initial, checked_outputs(outputs))
    state_of(family.whole(metadata.samples.values[0]), "the model's state", basis.trial.state(np.zeros(basis.size)))
    return OdeModel(family, basis, metadata.leading(basis.size), sample, description)


def load_model(
    path: str | os.PathLike[str],
    method: str | None = None,
    *,
    modes: int | None = None,
    system: System | Callable[..., System] | None = None,
    initial: Any = None,
    outputs: OutputFunctions | None = None,
) -> TrainedModel:
    """Load the trained model of a flow, or of your own ODE.

    Args:
        path: a flow's `model.h5` or output folder, or a file from `OdeModel.save`.
        method: a hyper-reduced method, or `dwr`. By default the first that the training named.
        modes: how many of the stored modes to use. By default as in the training. The model's `check` stays that of
            all stored modes.
        system, initial, outputs: for an ODE, as given to `train_model`. `initial` is needed only if it was a function.

    Returns:
        The model, which no longer needs the file.
    """
    path = Path(path)
    path = path / "train" / "model" / "model.h5" if path.is_dir() else path
    with open_model(path) as file:
        of_flow = file.of_flow
    if not of_flow:
        return _load_ode_model(path, method, modes, system, initial, outputs)
    if any(argument is not None for argument in (system, initial, outputs)):
        raise InputError(f"{path} is the model of a flow, which takes no system, initial or outputs")
    return TrainedModel(path, method, modes)
