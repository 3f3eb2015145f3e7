"""A whole case, and the checks that span its tables."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, model_validator

from romflow.case.design import Design
from romflow.case.full_model import MeshSource, SchemeTable, SnapshotSettings, Solver, Startup, Time
from romflow.case.parameters import Parameters, Varies, parameter_keys
from romflow.case.partners import partner_mistakes, with_partners
from romflow.case.reduction import HyperSettings, PodSettings, RomSettings, SlurmSettings, SweepSettings, is_trained
from romflow.case.shapes import Shape
from romflow.errors import InputError, suggestion
from romflow.flow.coefficients import COEFFICIENTS, FIRST, LATERAL, REFERENCES, USUAL, split_name
from romflow.flow.settings import Boundary, Flow, Problem, Space
from romflow.rom.hyper import DEFAULT_METHOD, HYPER_REDUCTIONS
from romflow.rom.offline.basis import default_energy
from romflow.rom.offline.training import default_tolerance, trainable
from romflow.rom.parameters import Values, short_label
from romflow.rom.steady.model import DWR
from romflow.rom.trial import TRIAL_MAPS
from romflow.rom.trial.atlas import Atlas
from romflow.rom.tuning.candidates import TUNED_MAPS
from romflow.section import Point, Real, Section, Word
from romflow.stepping.march import step_count
from romflow.stepping.schemes import Scheme
from romflow.stepping.tables import SCHEMES

#: A case's tables, as JSON's types.
Tables = dict[str, Any]
_RESERVED_COLUMNS = ("time", "cl", "cd", "residual")
_MOST_STEPS = 1e9
_MOST_SWEEP_RUNS = 10_000
_REAL: TypeAdapter[float] = TypeAdapter(Real)


def _as_table(condition: Any) -> Any:
    return {"kind": condition} if isinstance(condition, str) else condition


class Case(Section):
    """A case file."""

    mesh: MeshSource
    """A Gmsh, SU2, UGRID or CGNS file, relative to the case file. Or a [generator](meshes.md) with its options, such as
    `{ shape = "cavity", size = 0.01 }`."""
    flow: Flow
    boundaries: dict[str, Annotated[Boundary, BeforeValidator(_as_table)]]
    probes: dict[str, Point] = Field(default_factory=dict)
    """`name = [x, y, z]`: points at which the pressure is recorded, interpolated within their cell."""
    shapes: dict[str, Shape] = Field(default_factory=dict)
    space: Space = Space()
    time: Time
    schemes: dict[Word[str], SchemeTable] = Field(default_factory=dict)
    startup: Startup = Startup()
    solver: Solver = Solver()
    snapshots: SnapshotSettings = SnapshotSettings()
    parameters: Parameters = Parameters()
    pod: PodSettings = PodSettings()
    rom: RomSettings = RomSettings()
    hyper: HyperSettings = HyperSettings()
    sweep: SweepSettings = SweepSettings()
    slurm: SlurmSettings = SlurmSettings()

    @model_validator(mode="after")
    def _check(self) -> Case:
        design = self.design
        if mistakes := list(design.naming_mistakes(self.probes)):
            raise ValueError("; ".join(mistakes))
        if mistake := next(design.mistakes(), None):
            raise ValueError(f"parameters: {mistake}")
        case = self._with_implied_defaults()
        if mistakes := [*case._flow_mistakes(), *case._time_mistakes(), *case._reduction_mistakes()]:
            raise ValueError("; ".join(mistakes))
        return case

    def _with_implied_defaults(self) -> Case:
        """With the defaults that depend on the kind of case."""
        steady, tables = self.time.steady, dict(self) | {"boundaries": with_partners(self.boundaries)}
        # An unsteady accuracy binds every output, and each further one costs modes.
        usual = () if self.rom.accuracy and not steady else USUAL
        lateral = LATERAL if self.has_sideslip else ()
        for applies, table, key, value in (
            (True, "flow", "coefficients", [name for name in (*usual, *lateral) if name not in self.probes]),
            (steady and self.design.ranges, "rom", "methods", (DWR,)),
            (steady, "pod", "scaling", "variable"),
            (not steady and self.rom.accuracy, "hyper", "spare_methods", ()),
        ):
            if applies and key not in tables[table].model_fields_set:
                tables[table] = tables[table].replaced({key: value}, as_given=False)
        return Case.model_construct(self.model_fields_set, **tables)

    def _flow_mistakes(self) -> Iterator[str]:
        for name in self.probes:
            if name in _RESERVED_COLUMNS or not name.isprintable() or not name.strip():
                yield f"probes: {name!r} cannot name a column of history.csv: choose another name"
        yield from partner_mistakes(self.boundaries)
        yield from self._coefficient_mistakes()
        varied = self.design.ranges
        for name, boundary in self.boundaries.items():
            yield from (f"boundaries.{name}: {mistake}" for mistake in boundary.mistakes(self.flow, varied))
        if "reynolds" in varied and not self.flow.viscous:
            yield f"parameters.reynolds: the model '{self.flow.model}' has no viscosity"
        for name, value in self.parameter_values(varied).items():
            if value is None and name != "reynolds":
                yield f"{'.'.join(self.parameter_keys[name].key)} has a range, and no default: give it a value too"
        for name in self.solver.gradients or ():
            if not self.time.steady:
                yield "solver.gradients: only a steady run has adjoints"
                break
            if name not in self.parameter_keys:
                yield f"solver.gradients cannot name {name!r}: {suggestion(name, self.parameter_keys)}"
            elif self.parameter_values([name])[name] is None:
                yield f"solver.gradients: {'.'.join(self.parameter_keys[name].key)} has no value"
        ends: list[Any] = [{name: value} for name, values in varied.items() for value in values]
        try:
            for values in [*ends, *self.parameters.points]:
                self.at(values)
        except InputError as error:
            yield f"parameters.{error}"

    def _coefficient_mistakes(self) -> Iterator[str]:
        walls, taken = [name for name, each in self.boundaries.items() if each.condition.wall], [*self.probes, *FIRST]
        for name in self.flow.coefficients:
            word, marker = split_name(name)
            if word not in COEFFICIENTS:
                yield f"flow.coefficients cannot name {word!r}: {suggestion(word, COEFFICIENTS)}"
            elif marker not in (None, *walls):
                yield f"flow.coefficients: {marker!r} is no wall: the walls are {', '.join(walls) or 'none'}"
            elif name in taken:
                yield f"flow.coefficients: history.csv has a column {name!r} already"
            taken.append(name)
        if self.flow.target_cl is not None and (not self.time.steady or self.parametric):
            yield "flow.target_cl is for one steady run, without [parameters]"
        elif self.flow.target_cl is not None and "angle_of_attack" in self.probes:
            yield "probes: with flow.target_cl, 'angle_of_attack' names another column of history.csv"
        if self.time.force_tolerance and (not self.time.steady or self.parametric):
            yield "time.force_tolerance is for one steady run, without [parameters]"

    def _time_mistakes(self) -> Iterator[str]:
        names = [*SCHEMES, *self.schemes]
        for name in self.schemes:
            if name in ("steady", *SCHEMES):
                yield f"schemes.{name}: that name is taken: choose another"
        if self.time.scheme not in (choices := ["steady", *names]):
            yield f"time.scheme cannot be {self.time.scheme!r}: {suggestion(self.time.scheme, choices)}"
        if self.rom.scheme not in (None, *(choices := ["steady"] if self.time.steady else names)):
            yield f"rom.scheme cannot be {self.rom.scheme!r}: {suggestion(str(self.rom.scheme), choices)}"
        if self.time.steady and self.startup.transient:
            yield "startup.transient: a steady case has no transient"
        end = max(self.time.end or 0.0, self.rom.end or 0.0, self.startup.transient)
        steps = [(table, getattr(self, table).dt) for table in ("time", "startup", "rom", "hyper")]
        for table, dt in [*steps, *(("sweep", dt) for dt in self.sweep.dt)]:
            if isinstance(dt, float) and end > _MOST_STEPS * dt:
                yield f"{table}.dt: the run would take more than {_MOST_STEPS:.0e} steps"
            if dt == "auto" and self.rom_scheme in names and self.scheme(self.rom_scheme).explicit:
                yield f"{table}.dt: stability limits the step of '{self.rom_scheme}', and 'auto' cannot see that"

    def _reduction_mistakes(self) -> Iterator[str]:
        sweep = self.sweep
        if self.time.steady and "galerkin" in self.methods:
            yield "rom.methods: a steady model minimises the residual, so it cannot be 'galerkin': use 'lspg'"
        if DWR in self.rom.methods and not (self.time.steady and self.parametric):
            yield f"rom.methods: '{DWR}' is for a steady case with parameters"
        elif self.rom.accuracy and self.time.steady and not self.parametric:
            yield "rom.accuracy: one steady flow makes no reduced model: give [parameters]"
        if (
            (kept := self.snapshots.modes)
            and not self.time.steady
            and (self.pod.modes or 0) > kept * self.training_runs
        ):
            yield f"pod.modes is {self.pod.modes}, but a run keeps only snapshots.modes = {kept}: raise that"
        if self.pod.end and self.time.steady:
            yield "pod.end: a steady case has no time"
        if self.time.steady and issubclass(TRIAL_MAPS[self.pod.trial_map], Atlas):
            yield f"pod.trial_map: '{self.pod.trial_map}' is for unsteady cases"
        if self.tunes and self.pod.trial_map not in TUNED_MAPS:
            yield f"pod.trial_map: rom.accuracy tunes only {', '.join(TUNED_MAPS)}"
        if self.tunes and sweep.energy and DEFAULT_METHOD in (sweep.methods or self.rom.methods):
            yield "sweep.energy: a tuned model has a basis of its own: give sweep.modes"
        for method in dict.fromkeys((*self.methods, *sweep.methods)):
            if method in HYPER_REDUCTIONS and not trainable(method, recipe := self.hyper.training):
                yield f"hyper.training: '{method}' is fitted to products that '{recipe}' does not keep: use 'lspg'"
        for key, modes in [("rom", self.rom.modes or 0), ("sweep", max(sweep.modes, default=0))]:
            if modes > (self.pod.modes or modes):
                yield f"{key}.modes is {modes}, but pod.modes is only {self.pod.modes}: raise that"
        if not self.pod.modes and max(sweep.energy, default=0.0) > (self.pod.energy or default_energy(False)):
            yield f"sweep.energy asks for more than pod.energy keeps: raise that to {max(sweep.energy):.15g}"
        if len(sweep.methods or self.rom.methods) * len(sweep.modes + sweep.energy) * len(sweep.dt) > _MOST_SWEEP_RUNS:
            yield f"sweep: there would be more than {_MOST_SWEEP_RUNS} runs"

    @property
    def design(self) -> Design:
        """The parameters of all kinds, with their ranges and their training points."""
        return Design(self.parameters, {name: each.kind for name, each in self.boundaries.items()}, self.shapes)

    @property
    def parameter_keys(self) -> dict[str, Varies]:
        """All that could be a parameter, by name."""
        return parameter_keys({name: each.kind for name, each in self.boundaries.items()}, self.shapes)

    @property
    def has_sideslip(self) -> bool:
        """Whether the case gives that angle or varies it. A shape may have its name."""
        varied = "sideslip" in {*self.design.ranges, *self.gradient_parameters} - self.shapes.keys()
        return varied or "sideslip" in self.flow.model_fields_set

    @property
    def shape_values(self) -> Values:
        return {name: shape.value for name, shape in self.shapes.items()}

    def _varied_key(self, keys: Mapping[str, Varies], name: str) -> tuple[str, ...]:
        if name not in keys:
            raise InputError(f"the case has nothing that the parameter '{name}' could vary: {suggestion(name, keys)}")
        return keys[name].key

    def at(self, values: Mapping[str, float]) -> Case:
        """The same case with other values for some of its `parameter_keys`."""
        keys = self.parameter_keys
        tables: dict[str, Any] = {}
        for name, value in values.items():
            table, *entry, key = self._varied_key(keys, name)
            home = tables.get(table, getattr(self, table))
            try:
                if table == "shapes":
                    tables[table] = home | {name: home[name].model_copy(update={key: _REAL.validate_python(value)})}
                elif entry:
                    tables[table] = home | {entry[0]: home[entry[0]].replaced({key: _REAL.validate_python(value)})}
                else:
                    tables[table] = home.replaced({key: value})
            except ValidationError as error:
                reason = error.errors()[0]["msg"].removeprefix("Input ").removeprefix("Value error, ")
                raise InputError(f"{name} {reason}, not {value!r}") from None
        return self.model_copy(update=tables)

    def parameter_values(self, names: Iterable[str]) -> Values:
        """A boundary value that is unset has the number that it stands for."""
        keys, values = self.parameter_keys, {}
        for name in names:
            table, *entry, key = self._varied_key(keys, name)
            home = getattr(self, table)[entry[0]] if entry else getattr(self, table)
            values[name] = getattr(home, key)
            if table == "boundaries" and values[name] is None:
                values[name] = home.condition.implied(self.flow).get(key)
        return values

    def at_unit_area(self) -> Case:
        return self.model_copy(update={"flow": self.flow.replaced(dict.fromkeys(REFERENCES, 1.0))})

    @property
    def gradient_parameters(self) -> list[str]:
        """Those by which the full run differentiates its outputs."""
        names = self.design.ranges if self.solver.gradients is None else self.solver.gradients
        return list(dict.fromkeys(names)) if self.time.steady else []

    @property
    def steady_accuracy(self) -> float | None:
        return self.rom.accuracy if self.time.steady else None

    @property
    def tunes(self) -> bool:
        """Whether training chooses ECSW's settings for an accuracy: unless the case names only other samples."""
        named = {*self.rom.methods, *self.sweep.methods} & HYPER_REDUCTIONS.keys()
        return bool(self.rom.accuracy) and not self.time.steady and (DEFAULT_METHOD in named or not named)

    def accuracy_warning(self, method: str) -> str | None:
        served = DWR if self.time.steady else DEFAULT_METHOD
        unserved = self.rom.accuracy and method != served
        return f"rom.accuracy is for {served} alone: {method} runs without it" if unserved else None

    @property
    def wants_baselines(self) -> bool:
        asked = bool(self.rom.accuracy or self.pod.end) if self.rom.baselines is None else self.rom.baselines
        return asked and not self.time.steady

    @property
    def greedy_limit(self) -> int:
        """The most training points that are added to the stated ones."""
        unset = "greedy" not in self.parameters.model_fields_set
        return len(self.design.stated_points) if self.steady_accuracy and unset else self.parameters.greedy

    def given(self) -> Tables:
        """The keys that the user has set, as JSON's types."""
        return self.model_dump(mode="json", exclude_unset=True)

    def settings(self) -> Tables:
        """Every key, as JSON's types, and with its value where its default depends on other keys."""
        tables, time, pod, hyper = self.model_dump(mode="json"), self.time, self.pod, self.hyper
        for name, boundary in self.boundaries.items():
            tables["boundaries"][name] = boundary.with_defaults(self.flow).model_dump(mode="json")
        tables["time"] |= {"tolerance": time.relative_tolerance, "max_iterations": time.iteration_limit}
        tables["pod"]["energy"] = None if pod.modes else pod.energy or default_energy(time.steady)
        tables["hyper"]["tolerance"] = hyper.tolerance or default_tolerance(time.steady, hyper.sample_nodes)
        return tables

    def problem(self, dimension: int) -> Problem:
        return Problem(self.flow, self.space, self.boundaries, dimension, self.shape_values, self.time.steady)

    def scheme(self, name: str) -> Scheme:
        return self.schemes[name].scheme() if name in self.schemes else SCHEMES[name]

    @property
    def rom_scheme(self) -> str:
        return self.rom.scheme or self.time.scheme

    def run_name(self, stem: str, scheme: str | None, dt: float | str) -> str:
        """For the folder of one of a sweep's runs."""
        point = short_label(self.parameter_values(sorted(self.design.ranges)))
        return "-".join(word for word in (stem, scheme, f"dt{dt}", point) if word and word != "bdf2")

    @property
    def snapshot_count(self) -> int:
        """How many snapshots a full run gives the basis."""
        if self.time.steady:
            return 1
        assert self.time.end and self.time.dt
        steps = step_count(self.time.end, self.time.dt)
        steps = min(steps, int(self.pod.end / self.time.dt * (1.0 + 1e-12))) if self.pod.end else steps
        return steps // self.snapshots.every if self.snapshots.every else 0

    @property
    def training_runs(self) -> int:
        """How many full runs the basis is made from, at most."""
        return len(self.design.stated_points) + self.greedy_limit

    @property
    def methods(self) -> tuple[str, ...]:
        """The reduced models that the case names."""
        return tuple(dict.fromkeys(self.rom.methods)) if "rom" in self.model_fields_set or self.parametric else ()

    @property
    def parametric(self) -> bool:
        return bool(self.design.ranges)

    @property
    def main_output(self) -> str:
        """The history's column that tables and plots go by."""
        return "cl" if self.time.steady else next(iter(self.probes), "cd")

    @property
    def wants_training(self) -> bool:
        return "hyper" in self.model_fields_set or any(map(is_trained, self.methods))

    @property
    def wants_basis(self) -> bool:
        return "pod" in self.model_fields_set or bool(self.methods) or self.wants_training


def table_schemas() -> dict[str, type[Section]]:
    """The schema of each table with fixed keys. For `boundaries`, `shapes` and `schemes` it is that of one entry."""
    kinds: dict[str, Any] = {name: field.annotation for name, field in Case.model_fields.items()}
    kinds |= {"boundaries": Boundary, "shapes": Shape, "schemes": SchemeTable}
    return {name: kind for name, kind in kinds.items() if hasattr(kind, "model_fields")}
