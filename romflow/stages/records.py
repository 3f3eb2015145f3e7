"""What each stage's results depend on, in full. A stage names an earlier one by its record's fingerprint."""

import copy
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import Field, SerializerFunctionWrapHandler, field_validator, model_serializer, model_validator

from romflow.case.defaults import HARMLESS, completed
from romflow.case.parameters import recorded_keys
from romflow.case.schema import Case, Tables
from romflow.pipeline.records import Inputs, Json
from romflow.stages.columns import coefficient_column
from romflow.stages.migration import PHYSICS_TABLES, VARIES, upgraded_record

#: A table of a case, with all its keys.
Settings = dict[str, Any]
# Younger keys count in a fingerprint only when they are used. A run that is made again then keeps its name.
_IDLE: list[tuple[str, Any]] = [("reynolds_length", 1.0), ("sideslip", 0.0), ("split", False), ("native", False)]
_IDLE += [(key, None) for key in ("body_force", "partner", "low_mach", "solution", "lift")]


def _deciding(table: str, keys: Settings) -> Settings:
    return {key: value for key, value in keys.items() if (table, key) not in HARMLESS}


def _without_idle_keys(table: Json) -> Json:
    kept = {key: value for key, value in table.items() if (key, value) not in _IDLE}
    return {key: _without_idle_keys(value) if isinstance(value, dict) else value for key, value in kept.items()}


class StageInputs(Inputs):
    kind: ClassVar[str]

    @classmethod
    def upgraded(cls, record: Json, folder: Path) -> Json:
        return upgraded_record(cls.kind, record, folder)

    def identity(self) -> Json:
        return _without_idle_keys(self.as_json())


class Physics(Inputs):
    """What f depends on, the revision of the discretisation included. Results of different physics never mix."""

    mesh: str
    flow: Settings
    space: Settings
    boundaries: dict[str, Settings]
    #: The digest of each one's `displacement`, and its `value`.
    shapes: dict[str, Settings] = Field(default_factory=dict)

    @model_serializer(mode="wrap")
    def _without_empty_shapes(self, serialise: SerializerFunctionWrapHandler) -> Json:
        """So that a case without shapes keeps its fingerprints."""
        return {name: value for name, value in serialise(self).items() if name != "shapes" or value}

    @model_validator(mode="before")
    @classmethod
    def _complete(cls, tables: Tables) -> Tables:
        tables = completed(tables, PHYSICS_TABLES)
        return tables | {"flow": _deciding("flow", tables["flow"])}

    @classmethod
    def of(cls, settings: Tables, mesh_hash: str, shapes: Mapping[str, str], parameters: Iterable[str] = ()) -> Self:
        """`shapes` holds the digest of each shape's displacement."""
        tables, keys = {name: copy.deepcopy(settings[name]) for name in PHYSICS_TABLES}, recorded_keys(settings)
        tables["shapes"] = {
            name: {"displacement": shapes[name], "value": shape["value"]} for name, shape in settings["shapes"].items()
        }
        for name in filter(keys.__contains__, parameters):
            table, *entry, key = keys[name].key
            (tables[table][entry[0]] if entry else tables[table])[key] = VARIES
        return cls.model_validate(tables | {"mesh": mesh_hash})


class TimeInputs(Inputs):
    """A steady run has only its scheme's name, since it goes on under a tighter tolerance."""

    scheme: str
    table: Settings | None = None  #: of a user's scheme
    dt: float | None = None
    tolerance: float | None = None


def scheme_of(case: Case, name: str) -> Json:
    """The `scheme` and the `table` of `TimeInputs`."""
    table = case.schemes[name].model_dump(mode="json", exclude_none=True) if name in case.schemes else None
    return {"scheme": name, "table": table}


class MeshInputs(StageInputs):
    kind = "mesh"
    mesh_file: str
    markers: list[str]
    native: bool = False  #: whether cells that are no simplices are kept


class StartupInputs(Inputs):
    """How a run's first state was made."""

    solution: str | None = None  #: the digest of the one that it began with, in place of the free stream
    steady_iterations: int = 0
    cfl: float | None = None
    transient_steps: int = 0
    transient: TimeInputs | None = None


class SnapshotInputs(Inputs):
    every: int = 0
    precision: str = "double"
    tolerance: float | None = None
    modes: int | None = None

    @model_serializer(mode="wrap")
    def _without_idle_forms(self, serialise: SerializerFunctionWrapHandler) -> Json:
        """So that a run of exact snapshots keeps its fingerprint."""
        return {name: value for name, value in serialise(self).items() if value not in (None, "double")}


class FullRunInputs(StageInputs):
    kind = "full run"
    physics: Physics
    startup: StartupInputs = StartupInputs()
    time: TimeInputs
    cfl: float | None = None  #: the largest, in the steady start-up
    low_mach: str | None = None  #: of the steady start-up, since its default follows the case's kind
    lift: float | None = None  #: the target's coefficient times the reference area
    snapshots: SnapshotInputs = SnapshotInputs()


class Lineage(StageInputs):
    """The full runs that a basis, and all that is built on it, came from."""

    physics: Physics
    runs: list[str]
    parameters: list[str]

    def lineage(self) -> Json:
        return {name: getattr(self, name) for name in Lineage.model_fields}


class BasisInputs(Lineage):
    kind = "basis"
    snapshots: int
    iterations: list[float]  #: of each steady run
    pod: Settings

    @field_validator("pod")
    @classmethod
    def _complete(cls, keys: Settings) -> Settings:
        return _deciding("pod", completed({"pod": keys}, ["pod"])["pod"])


class TrainingRunInputs(Lineage):
    kind = "training run"
    basis: str
    training: str
    dt: float


class HyperInputs(Inputs):
    training: str
    dt: float
    residual_modes: int
    sample_nodes: int
    sampling: str
    tolerance: float | None
    attempts: int
    methods: list[str]
    checked: list[str]


class TuningInputs(Inputs):
    """The accuracy, and the settings that are not left to the tuning."""

    accuracy: float
    trial_map: str | None
    dimension: int | None
    largest_dimension: int | None
    clusters: int | None
    dt: float | None
    scheme: str | None = None
    table: Settings | None = None


class ModelInputs(Lineage):
    kind = "model"
    basis: str
    probes: list[list[Any]]  #: as `probes_of` gives them
    steps: list[int]  #: of each training run
    hyper: HyperInputs
    sensitivities: list[str] = Field(default_factory=list)  #: of each full run, if the DWR model is trained
    tuning: TuningInputs | None = None


def probes_of(case: Case) -> list[list[Any]]:
    """All outputs but `cl` and `cd`: each probe's name and coordinates, then each coefficient's name and quantity."""
    coefficients = (coefficient_column(name, dict(case.flow)) for name in case.flow.coefficients)
    return [[name, *point] for name, point in case.probes.items()] + [
        [each.name, each.quantity] for each in coefficients
    ]


class RomInputs(TimeInputs):
    modes: int
    jacobian_steps: int
    conservative: bool
    accuracy: float | None = None
    tuned: bool = False  #: whether its coordinates are those of the basis's span


class ProjectionInputs(StageInputs):
    """What a reduced run and its bounds share."""

    method: str
    weighting: str | None = None  #: the hash of a user's matrix
    row_weights: bool = True  #: whether they count. Galerkin once did without.


class ReducedRunInputs(Lineage, ProjectionInputs):
    kind = "reduced run"
    basis: str
    model: str | None  #: the fingerprint of a hyper-reduced method's sample
    point: dict[str, float]
    rom: RomInputs


class BoundsInputs(ProjectionInputs):
    kind = "bounds"
    source: str  #: the fingerprint of the basis, or of the sample
    modes: int
    scheme: str
    table: Settings | None = None
    dt: float
    steps: int
    lipschitz: float | None


class ChoiceInputs(StageInputs):
    kind = "choice"
    model: str
    method: str
    candidates: list[dict[str, float]]
    accuracy: float | None = None


class SensitivityInputs(StageInputs):
    kind = "sensitivities"
    run: str
    iterations: int  #: of that run, which goes on under a tighter tolerance
    parameters: list[str]
    probes: list[list[Any]]
    fields: bool  #: whether the tangents and adjoints are stored
