"""The schema of a case file."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from romflow.flow.settings import VISCOUS_WALLS, Boundary, Flow, Space
from romflow.section import Count, Fraction, Point, Positive, Real, Section, Whole, Word

Scheme = Literal["bdf1", "bdf2"]
Method = Literal["galerkin", "lspg", "collocation", "gnat"]
HYPER_REDUCED = ("collocation", "gnat")
_RESERVED_COLUMNS = ("time", "cl", "cd", "residual")
_MOST_STEPS = 1e9


class Time(Section):
    """The time integration of the full model."""

    scheme: Word[Literal["steady", Scheme]] = "bdf2"
    """The integrator, or `steady` for a steady state."""
    dt: Positive | None = None
    """The time step, in mesh lengths over the free stream's speed. Not for `steady`."""
    end: Positive | None = None
    """The run takes whole steps until it reaches this time. A later end continues a stored run. Not for `steady`."""
    tolerance: Fraction | None = None
    """The drop of the nonlinear residual in each step, by default 1e-3. For `steady` in all, by default 1e-8."""
    max_iterations: Count | None = None
    """The most Newton iterations in a step, by default 50. For `steady` in all, by default 1000."""

    @model_validator(mode="after")
    def _check(self) -> Time:
        if not self.steady and (self.dt is None or self.end is None):
            raise ValueError(f"the scheme '{self.scheme}' needs time.{'dt' if self.dt is None else 'end'}")
        return self

    @property
    def steady(self) -> bool:
        return self.scheme == "steady"

    @property
    def drop(self) -> float:
        return self.tolerance or (1e-8 if self.steady else 1e-3)

    @property
    def iteration_limit(self) -> int:
        return self.max_iterations or (1000 if self.steady else 50)


class Startup(Section):
    """How the state at time 0 is made from the free stream. Without this table it is the free stream."""

    steady_iterations: Whole = 0
    """Iterations towards the steady flow, with Spalart-Allmaras in place of DES. They need not converge."""
    cfl: Positive = 100.0
    """The largest CFL number of those iterations."""
    transient: Annotated[Real, Field(ge=0)] = 0.0
    """The time of unsteady flow that follows them, and is left out of the snapshots."""
    dt: Positive | None = None
    """The time step of the transient, by default `time.dt`."""


class Solver(Section):
    """The linear solver of the full model."""

    petsc_options: str = ""
    """Options for PETSc's KSP, such as `-ksp_monitor`. The variable `PETSC_OPTIONS` is also read."""


class SnapshotSettings(Section):
    """Which states of the full model are stored."""

    every: Whole = 1
    """Steps between snapshots. With 0 none is stored."""


class PodSettings(Section):
    """The trial basis."""

    energy: Annotated[Real, Field(gt=0, le=1)] | None = None
    """Keep the fewest modes that hold this fraction of the squared singular values, by default 0.9999."""
    modes: Count | None = None
    """Keep this many modes instead."""
    scaling: Word[Literal["variable", "none"]] = "variable"
    """Divide each variable by its rms fluctuation, in the basis and in the residual, or not, as in the paper."""
    backend: Word[Literal["tsqr", "slepc"]] = "tsqr"
    """How the singular value decomposition is computed."""
    memory_mb: Positive = 2000.0
    """The working memory of each rank, in megabytes. Larger snapshot matrices are streamed."""

    @model_validator(mode="after")
    def _check(self) -> PodSettings:
        if self.energy is not None and self.modes is not None:
            raise ValueError("give either energy or modes, not both")
        return self


class RomSettings(Section):
    """The reduced models."""

    methods: Annotated[tuple[Word[Method], ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)] = (
        "lspg",
    )
    """The models that `romflow run` runs."""
    scheme: Word[Scheme] | None = None
    """The integrator, by default `time.scheme`."""
    dt: Positive | None = None
    """The time step, by default `time.dt`."""
    end: Positive | None = None
    """The end time, by default `time.end`."""
    modes: Count | None = None
    """Use only this many of the stored modes."""
    tolerance: Fraction = 1e-3
    """A step is solved when the Gauss-Newton update is this fraction of the step's change."""
    jacobian_steps: Whole | None = None
    """Steps for which J Phi is kept; with 0 each iteration renews it. By default 1 for `lspg`, and 8 for the others."""


class HyperSettings(Section):
    """The training of the hyper-reduced models."""

    training: Word[Literal["projection", "lspg", "lspg-residuals"]] = "projection"
    """Where residuals are collected: along the projected snapshots, along an LSPG run, or as in the paper."""
    dt: Positive | None = None
    """The time step of the training run, by default `time.dt`."""
    residual_modes: Count | None = None
    """The size of the residual basis, by default three times the trial basis, and at least 60."""
    sample_nodes: Count | None = None
    """The number of sample nodes, by default four for every three residual modes."""


def _as_table(condition: Any) -> Any:
    return {"kind": condition} if isinstance(condition, str) else condition


class Case(Section):
    """A case file."""

    mesh: Path
    """A Gmsh, SU2 or UGRID file, relative to the case file."""
    flow: Flow
    boundaries: dict[str, Annotated[Boundary, BeforeValidator(_as_table)]]
    probes: dict[str, Point] = Field(default_factory=dict)
    """`name = [x, y, z]`: points at which the pressure is recorded, interpolated within their cell."""
    space: Space = Space()
    time: Time
    startup: Startup = Startup()
    solver: Solver = Solver()
    snapshots: SnapshotSettings = SnapshotSettings()
    pod: PodSettings = PodSettings()
    rom: RomSettings = RomSettings()
    hyper: HyperSettings = HyperSettings()

    @model_validator(mode="after")
    def _check(self) -> Case:
        for name in self.probes:
            if name in _RESERVED_COLUMNS or not name.isprintable() or not name.strip():
                raise ValueError(f"probes: {name!r} cannot name a column of history.csv: choose another name")
        for name, boundary in self.boundaries.items():
            if self.flow.model == "euler" and boundary.kind in VISCOUS_WALLS:
                raise ValueError(f"boundaries.{name}: '{boundary.kind}' needs viscosity; with 'euler' use 'slip'")
        if self.time.steady and self.startup.transient:
            raise ValueError("startup.transient: a steady case has no transient")
        end = max(self.time.end or 0.0, self.rom.end or 0.0, self.startup.transient)
        for table in ("time", "startup", "rom", "hyper"):
            if end > _MOST_STEPS * (getattr(self, table).dt or end):
                raise ValueError(f"{table}.dt: the run would take more than {_MOST_STEPS:.0e} steps")
        return self

    @property
    def methods(self) -> tuple[Method, ...]:
        """The reduced models that the case names."""
        return tuple(dict.fromkeys(self.rom.methods)) if "rom" in self.model_fields_set else ()

    @property
    def wants_training(self) -> bool:
        return "hyper" in self.model_fields_set or any(method in HYPER_REDUCED for method in self.methods)

    @property
    def wants_basis(self) -> bool:
        return "pod" in self.model_fields_set or bool(self.methods) or self.wants_training


def table_schemas() -> dict[str, type[Section]]:
    """The schema of each table with fixed keys. For `boundaries` it is that of one marker."""
    kinds: dict[str, Any] = {name: field.annotation for name, field in Case.model_fields.items()}
    return {name: kind for name, kind in (kinds | {"boundaries": Boundary}).items() if hasattr(kind, "model_fields")}
