"""The tables that say how the full model is run."""

from __future__ import annotations

import fractions
import inspect
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from romflow.errors import InputError, suggestion
from romflow.mesh.cavity import cavity_mesh
from romflow.mesh.mesh import Mesh
from romflow.mesh.shapes import airfoil_mesh, bump_mesh, plate_mesh
from romflow.section import Count, Fraction, Positive, Real, Section, Several, Whole, Word, either
from romflow.stepping.schemes import Multistep, RungeKutta, Scheme

_GENERATORS: dict[str, Any] = {"cavity": cavity_mesh, "airfoil": airfoil_mesh, "plate": plate_mesh, "bump": bump_mesh}


class GeneratedMesh(Section):
    """A mesh from one of romflow's generators, whose options are the table's other keys."""

    model_config = ConfigDict(extra="allow")
    shape: Word[Literal["cavity", "airfoil", "plate", "bump"]]

    @model_validator(mode="after")
    def _check(self) -> GeneratedMesh:
        options, given = inspect.signature(_GENERATORS[self.shape]).parameters, self.model_extra or {}
        for key, value in given.items():
            if key not in options:
                raise ValueError(f"the shape '{self.shape}' has no option '{key}': {suggestion(key, options)}")
            try:
                given[key] = TypeAdapter(options[key].annotation).validate_python(value)
            except ValidationError as error:
                raise ValueError(f"{key} {error.errors()[0]['msg'].removeprefix('Input ')}, not {value!r}") from None
        for key, option in options.items():
            if option.default is option.empty and key not in given:
                raise ValueError(f"the shape '{self.shape}' needs mesh.{key}")
        return self

    @property
    def name(self) -> str:
        return f"the generated {self.shape}"

    def generate(self, native: bool = True) -> Mesh:
        """Its option `native` counts only if the scheme takes such cells."""
        options = {key: value for key, value in (self.model_extra or {}).items() if native or key != "native"}
        return _GENERATORS[self.shape](**options)


MeshSource = Annotated[Path | GeneratedMesh, either(Path, GeneratedMesh, lambda v: isinstance(v, dict | GeneratedMesh))]


def _quotient(value: Any) -> Any:
    try:
        return float(fractions.Fraction(value.replace(" ", ""))) if isinstance(value, str) and "/" in value else value
    except (ValueError, ArithmeticError):
        return value


_Row = Annotated[tuple[Annotated[Real, BeforeValidator(_quotient)], ...], Field(max_length=32)]


class SchemeTable(Section):
    """An integrator of your own, as `[schemes.NAME]`. Give `alpha` and `beta`, or `a` and `b`. "1/3" is a number."""

    alpha: _Row | None = None
    """Linear multistep: the factors of the states, the new one first."""
    beta: _Row | None = None
    """Linear multistep: the factors of the time step times their rates."""
    a: tuple[_Row, ...] | None = None
    """Runge-Kutta: the Butcher matrix by rows. Short rows are filled with zeros."""
    b: _Row | None = None
    """Runge-Kutta: the stages' weights."""
    c: _Row | None = None
    """Runge-Kutta: the stages' times, by default the sums of the rows of `a`."""

    @model_validator(mode="after")
    def _check(self) -> SchemeTable:
        try:
            self.scheme()
        except InputError as error:
            raise ValueError(str(error)) from None
        return self

    def scheme(self) -> Scheme:
        if self.alpha and self.beta and not (self.a or self.b or self.c):
            return Multistep(self.alpha, self.beta)
        if self.a and self.b and not (self.alpha or self.beta):
            return RungeKutta([[*row, *[0.0] * (len(self.b) - len(row))] for row in self.a], self.b, self.c)
        raise InputError("give alpha and beta for a multistep scheme, or a and b for a Runge-Kutta scheme")


class Time(Section):
    """The time integration of the full model."""

    scheme: Word[str] = "bdf2"
    """An [integrator](integrators.md), a name from `[schemes]`, or `steady` for a steady state."""
    dt: Positive | None = None
    """The time step, in mesh lengths over the free stream's speed. Not for `steady`."""
    end: Positive | None = None
    """The run takes whole steps until it reaches this time. A later end continues a stored run. Not for `steady`."""
    tolerance: Fraction | None = None
    """The reduction of the nonlinear residual in each step, by default 1e-3; for `steady` in all, by default 1e-8."""
    max_iterations: Count | None = None
    """The most Newton iterations in a step, by default 50. For `steady` in all, by default 1000."""
    force_tolerance: Fraction | None = None
    """A steady run also ends once `cl` and `cd` have stayed within this share of their size for four iterations."""

    @model_validator(mode="after")
    def _check(self) -> Time:
        if not self.steady and (self.dt is None or self.end is None):
            raise ValueError(f"the scheme '{self.scheme}' needs time.{'dt' if self.dt is None else 'end'}")
        return self

    @property
    def steady(self) -> bool:
        return self.scheme == "steady"

    @property
    def relative_tolerance(self) -> float:
        return self.tolerance or (1e-8 if self.steady else 1e-3)

    @property
    def iteration_limit(self) -> int:
        return self.max_iterations or (1000 if self.steady else 50)


class Startup(Section):
    """How the state at time 0 is made. Without this table it is the free stream."""

    solution: Path | None = None
    """[Another solution](running.md#starting-from-another-solution) to begin with, of any mesh or flow: an output
    folder, a run in one, or an SU2 restart file."""
    steady_iterations: Whole = 0
    """Iterations towards the steady flow, with Spalart-Allmaras in place of DES. They need not converge."""
    cfl: Positive = 100.0
    """The largest CFL number of those iterations."""
    transient: Annotated[Real, Field(ge=0)] = 0.0
    """The time of unsteady flow that follows them, and is left out of the snapshots."""
    dt: Positive | None = None
    """The time step of the transient, by default `time.dt`."""


class Solver(Section):
    """The linear solves of the full model."""

    petsc_options: str = ""
    """Options for PETSc's KSP, such as `-ksp_monitor`. The variable `PETSC_OPTIONS` is also read."""
    gradients: Several[str] | None = None
    """The parameters, such as `["mach", "angle_of_attack"]`, by which a steady run differentiates its outputs. By
    default those with a range; `[]` saves the adjoint solves."""


class SnapshotSettings(Section):
    """Which states of the full model are stored."""

    every: Whole = 1
    """Steps between snapshots. With 0 none is stored."""
    precision: Word[Literal["double", "single"]] = "double"
    """With `single` they take half the disk. Checkpoints are always exact."""
    tolerance: Annotated[Real, Field(ge=1e-12, le=0.01)] | None = None
    """Compress them: no value errs by more than this share of its variable's range in that snapshot."""
    modes: Count | None = None
    """Keep no snapshots, but a POD of so many modes that is updated while the flow runs. Later stages read the
    snapshots from it, and the run's summary has their `snapshot_error`."""

    @model_validator(mode="after")
    def _one_form(self) -> SnapshotSettings:
        if self.tolerance and (self.modes or self.precision == "single"):
            raise ValueError("a tolerance goes with neither modes nor single precision, whose errors it cannot bound")
        return self
