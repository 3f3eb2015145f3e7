"""The tables that say how reduced models are made and run."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, model_validator

from romflow.section import Count, Fraction, Positive, Real, Section, Several, Whole, Word, either

Method = Literal["galerkin", "lspg", "collocation", "gnat", "ecsw"]
HYPER_REDUCED: tuple[Method, ...] = ("collocation", "gnat", "ecsw")
DEFAULT_METHOD: Method = "ecsw"
Parameter = Literal["mach", "reynolds", "angle_of_attack"]
Energy = Annotated[Real, Field(gt=0, le=1)]
TimeStep = Annotated[
    float | Literal["auto"], either(Positive, Word[Literal["auto"]], lambda v: isinstance(v, str) and v[:1].isalpha())
]
_Range = Annotated[tuple[Real, ...], Field(min_length=2, max_length=2)]


class PodSettings(Section):
    """The trial basis."""

    energy: Energy | None = None
    """Keep the fewest modes that hold this fraction of the squared singular values, by default 0.9999."""
    modes: Count | None = None
    """Keep this many modes instead."""
    scaling: Word[Literal["variable", "none"]] = "variable"
    """Divide each variable by its rms fluctuation, in the basis and in the residual, or not, as in the paper."""
    backend: Word[Literal["tsqr", "slepc"]] = "tsqr"
    """How the singular value decomposition is computed."""
    memory_mb: Annotated[Positive, Field(le=1e9)] = 2000.0
    """The working memory of each rank, in megabytes. Larger snapshot matrices are streamed."""

    @model_validator(mode="after")
    def _check(self) -> PodSettings:
        if self.energy is not None and self.modes is not None:
            raise ValueError("give either energy or modes, not both")
        return self


class RomSettings(Section):
    """The reduced models."""

    methods: Several[Word[Method]] = (DEFAULT_METHOD,)
    """The models that `romflow run` runs. `romflow rom` runs the first."""
    scheme: Word[str] | None = None
    """The integrator, by default `time.scheme`."""
    dt: TimeStep | None = None
    """The time step, by default `time.dt`. `auto` chooses it from the snapshots and the basis."""
    end: Positive | None = None
    """The end time, by default `time.end`."""
    modes: Count | None = None
    """Use only this many of the stored modes."""
    tolerance: Fraction = 1e-3
    """A step is solved when the Gauss-Newton update is this fraction of the step's change; for `steady`, a tenth."""
    jacobian_steps: Whole | None = None
    """Stages for which J Phi is kept; with 0 each iteration renews it. By default 1 for `lspg`, else 8."""
    conservative: bool = False
    """`lspg`: minimise among the states that balance mass, momentum and energy over the whole domain."""
    weighting: Path | None = None
    """`lspg`: a `.npy` or sparse `.npz` file, relative to the case file, with the [matrix A](methods.md#weighting)."""


class HyperSettings(Section):
    """The training of the hyper-reduced models."""

    training: Word[Literal["projection", "lspg", "lspg-residuals"]] = "projection"
    """Where residuals are collected: along the projected snapshots, along an LSPG run, or as in the paper."""
    dt: Positive | None = None
    """The time step of the training run and of the check, by default `time.dt`."""
    residual_modes: Count | None = None
    """The size of the residual basis, by default three times the trial basis, and at least 60."""
    sample_nodes: Count | None = None
    """The number of sample nodes in the first attempt, by default four for every three residual modes."""
    sampling: Word[Literal["greedy", "q-deim"]] = "greedy"
    """How the nodes of `gnat` and `collocation` are chosen."""
    tolerance: Positive | None = None
    """The largest fluctuation error that passes the check. By default 0.1, or any where `sample_nodes` is given."""
    attempts: Annotated[Count, Field(le=10)] = 3
    """The most samples that are tried, each larger than the last."""


class Parameters(Section):
    """The flows that one model is trained on. Give ranges, or `points`, or both."""

    mach: _Range | None = None
    """The lowest and the highest value."""
    reynolds: _Range | None = None
    """The same. Points are spread evenly in its logarithm."""
    angle_of_attack: _Range | None = None
    """The same."""
    samples: Annotated[Count, Field(le=1000)] | None = None
    """How many points are spread over the ranges. By default a grid with three values of each."""
    points: tuple[dict[Parameter, Real], ...] = ()
    """The points to use instead, such as `[{ mach = 0.5 }, { mach = 0.6 }]`."""
    greedy: Annotated[Whole, Field(le=100)] = 0
    """How many more points are added, one at a time, where the error indicator is worst."""

    @model_validator(mode="after")
    def _check(self) -> Parameters:
        if self.samples and (self.points or not self.ranges):
            raise ValueError("samples are spread over ranges: give a range such as mach = [0.5, 0.7], and no points")
        if self.points and any(set(point) != set(self.ranges) for point in self.points):
            raise ValueError(f"each of the points must give {' and '.join(self.ranges)}")
        for name, (low, high) in self.ranges.items():
            if not low < high:
                raise ValueError(f"{name} must run from a lower to a higher value, not from {low:g} to {high:g}")
        if self.ranges and (self.samples or len(self.points) or 2) < 2:
            raise ValueError("a parametric model needs at least two points")
        if not self.ranges and (self.greedy or self.points):
            raise ValueError("give a range such as mach = [0.5, 0.7], or points")
        return self

    @property
    def ranges(self) -> dict[str, tuple[float, ...]]:
        """Of each parameter that varies: as given, or else that of the points."""
        ranges = {}
        for name in ("mach", "reynolds", "angle_of_attack"):
            values = [point[name] for point in self.points if name in point]
            if given := getattr(self, name) or (values and (min(values), max(values))):
                ranges[name] = given
        return ranges


class SweepSettings(Section):
    """The runs of `romflow sweep`: every method with every basis size and time step. `[rom]` gives the rest."""

    methods: Several[Word[Literal["fom", Method]]] = ()
    """By default `rom.methods`. `fom` runs the full model at each step, to verify the time step."""
    modes: Several[Count] = ()
    """Basis sizes. By default the stored one."""
    energy: Several[Energy] = ()
    """More basis sizes, by their share of the energy."""
    dt: Several[TimeStep] = ()
    """Time steps. By default `auto`, and a half to eight times `time.dt`."""


class SlurmSettings(Section):
    """The jobs that `--slurm` submits."""

    options: Several[str] = ()
    """Options of `sbatch` for every job, such as `["--partition=short", "--time=4:00:00"]`."""
    ranks: Count = 1
    """The MPI ranks of the offline stages, and of every run of the full model for training."""
    sweep_ranks: Count = 1
    """The MPI ranks of each run of a sweep."""
    launcher: Several[str] = ("mpirun",)
    """The command, with its options, that starts several ranks. It is given `-n RANKS`."""
    at_once: Count | None = None
    """The most tasks of an array that run at the same time."""
    script: Path | None = None
    """Your own copy of `slurm/job.sbatch`, relative to the case file, for loading modules and the like."""
