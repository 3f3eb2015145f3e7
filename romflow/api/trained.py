"""A model that `romflow train` wrote, loaded once and evaluated at many points."""

import os
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from romflow.api.arguments import positive
from romflow.arrays import Floats
from romflow.case.loading import load_case
from romflow.case.reduction import HYPER_REDUCED
from romflow.errors import InputError, SolutionError, suggestion
from romflow.store.models import load_case_tables, load_description
from romflow.workflow.online import Online, Stepping, extrapolation_warning, run_in_memory
from romflow.workflow.reduction import on_sample_mesh
from romflow.workflow.results import Table, statistics
from romflow.workflow.rom import check_warning


@dataclass(frozen=True, eq=False)
class Prediction:
    """A reduced run.

    Attributes:
        outputs: for each probe, `cl` and `cd`: the `value` if steady, else the `mean`, `rms` and dominant `frequency`.
        history: the columns of history.csv. A steady run has two rows, its first guess and its solution.
        indicator: the relative residual that the model leaves. The larger it is, the less the result is to be trusted.
        extrapolated: whether the point lies outside the training points.
        seconds: the time that this prediction took, with its set-up.
    """

    outputs: Table
    history: dict[str, Floats]
    indicator: float
    extrapolated: bool
    seconds: float


class TrainedModel:
    """Make one with `load_model`.

    Attributes:
        parameters: the lowest and the highest training value of each parameter.
        method: the hyper-reduced method that it runs.
    """

    def __init__(self, path: Path, method: str | None, modes: int | None) -> None:
        chosen = {"methods": method, "modes": modes}
        overrides = [f"rom.{key}={value}" for key, value in chosen.items() if value is not None]
        self._case = case = load_case(path, overrides, load_case_tables(path))
        summary = load_description(path)["summary"]
        self.method, stored = case.rom.methods[0], summary["modes"]
        if self.method not in HYPER_REDUCED:
            raise InputError(f"{path} holds only hyper-reduced models: choose from {', '.join(HYPER_REDUCED)}")
        if (case.rom.modes or stored) > stored:
            raise InputError(f"modes is {case.rom.modes}, but {path} holds only {stored}")
        self._reduction = on_sample_mesh(path, case, self.method, case.rom.modes, MPI.COMM_SELF)
        if warning := check_warning(summary, self.method):
            warnings.warn(warning, stacklevel=3)
        self._threads, (names, points) = ThreadpoolController(), self._reduction.pedigree.family
        self.parameters = {name: (float(v.min()), float(v.max())) for name, v in zip(names, points.T, strict=True)}

    def predict(self, *, dt: float | str | None = None, end: float | None = None, **parameters: float) -> Prediction:
        """Run at the given parameters. What is not given is as in the case that was trained; `dt` may be "auto".

        It warns outside the training points, and raises a `SolutionError` if the model blows up.
        """
        start, reduction = time.perf_counter(), self._reduction
        for name in parameters:
            if name not in self.parameters:
                remedy = suggestion(name, self.parameters) if self.parameters else "it has none"
                raise InputError(f"'{name}' is no parameter of this model: {remedy}")
        case = self._case.at(parameters)
        given = {key: value for key, value in (("dt", dt), ("end", end)) if value is not None}
        given = {key: value if (key, value) == ("dt", "auto") else positive(key, value) for key, value in given.items()}
        case = case.model_copy(update={"rom": case.rom.model_copy(update=given)})
        if warning := extrapolation_warning(case, reduction.pedigree.family):
            warnings.warn(warning, stacklevel=2)
        with self._threads.limit(limits=1):
            stepping = Stepping.of(case, self.method, reduction.pedigree, reduction.space.size)
            history, indicator, failure = run_in_memory(Online(reduction, case, stepping))
        if failure:
            raise SolutionError(f"the solution failed {failure}")
        outputs = statistics(history, case.time.steady)
        return Prediction(outputs, history, indicator, bool(warning), time.perf_counter() - start)


def load_model(path: str | os.PathLike[str], method: str | None = None, *, modes: int | None = None) -> TrainedModel:
    """Load a `model.h5`, or the one in an output folder. `method` and `modes` default to those of its case."""
    path = Path(path)
    return TrainedModel(path / "train" / "model" / "model.h5" if path.is_dir() else path, method, modes)
