"""The tables of a case file that define the flow and its discretisation in space."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field, create_model, model_validator

from romflow.arrays import Floats
from romflow.flow.coefficients import USUAL
from romflow.flow.conditions import CONDITIONS
from romflow.flow.conditions.base import Condition
from romflow.flow.models import MODELS, Model
from romflow.mesh.mesh import Mesh
from romflow.physics.equations import Constants, Equations, LowMach, Scheme
from romflow.physics.gas import GAMMA, SUTHERLAND_KELVIN, total_energy
from romflow.physics.roe import mach_cutoff
from romflow.section import Count, Point, Positive, Real, Section, Several, Word

if TYPE_CHECKING:
    Kind = str
    ModelName = str
else:
    Kind = Literal[tuple(CONDITIONS)]
    ModelName = Literal[tuple(MODELS)]

DYNAMIC_PRESSURE = 0.5
#: Of the discretisation. Raise it when f changes for the same keys, and keep the old f under `Space.revision`.
LATEST_REVISION = 2


class Flow(Section):
    """The gas and the free stream. Units are the free stream's density and speed, and the mesh's length."""

    model: Word[ModelName]
    """Inviscid, laminar, Spalart-Allmaras, or detached-eddy simulation on Spalart-Allmaras, plain or delayed."""
    mach: Annotated[Real, Field(ge=1e-4, le=100)]
    """The free stream's Mach number."""
    reynolds: Positive | None = None
    """The Reynolds number on `reynolds_length`. Every model but `euler` needs it."""
    reynolds_length: Positive = 1.0
    """The length in the Reynolds number, in the mesh's unit."""
    angle_of_attack: Real = 0.0
    """Degrees from x towards the lift axis."""
    sideslip: Real = 0.0
    """Degrees by which the wind comes from the right, on a three-dimensional mesh: see [the axes](outputs.md#axes)."""
    lift_axis: Word[Literal["y", "z"]] = "y"
    """The axis of the lift at zero angle of attack."""
    reference_area: Positive = 1.0
    """The area in the coefficients of forces and moments; a length on a plane mesh."""
    reference_length: Positive = 1.0
    """The length in the moments' coefficients."""
    moment_centre: Point = (0.25, 0.0, 0.0)
    """The point that moments are taken about."""
    coefficients: Several[str] = USUAL
    """Those that follow `cl` and `cd` in every run, from [this table](outputs.md#forces-and-moments). `cl@flap` is that
    of one marker. With sideslip the default has `cs`, `c_roll` and `c_yaw` too, and with an unsteady `rom.accuracy`
    it has none but those."""
    target_cl: Real | None = None
    """A steady run finds the angle of attack that gives this lift, starting from `angle_of_attack`."""
    body_force: Point | None = None
    """A uniform force per unit volume, such as the pressure gradient that drives a periodic channel."""
    viscosity: Word[Literal["constant", "sutherland"]] = "constant"
    """How the viscosity depends on the temperature."""
    temperature_kelvin: Positive = 288.15
    """The free stream's temperature. Only Sutherland's law uses it."""

    @model_validator(mode="after")
    def _check(self) -> Flow:
        if self.viscous and self.reynolds is None:
            raise ValueError(f"the model '{self.model}' needs flow.reynolds")
        return self

    @property
    def viscous(self) -> bool:
        return MODELS[self.model].viscous

    @property
    def free_stream_viscosity(self) -> float:
        return self.reynolds_length / self.reynolds if self.reynolds else 0.0


class Space(Section):
    """The discretisation in space."""

    reconstruction: Word[Literal["constant", "linear", "v6"]] = "linear"
    """First order, second order, or the extended stencil that is fifth order on a uniform line."""
    limiter: Word[Literal["none", "van-albada"]] = "none"
    """Flows with shocks need the limiter."""
    dissipation: Annotated[Real, Field(ge=0)] = 1.0
    """The factor on Roe's upwind term."""
    low_mach: Word[LowMach] | None = None
    """The [form of Roe's flux](methods.md#low-mach-numbers) below Mach 0.5. By default `weiss-smith` if the flow is
    steady, and else `rieper`."""
    split: bool = False
    """Whether quadrilaterals, prisms, pyramids and hexahedra are [split](meshes.md#splitting-and-extrusion) into
    simplices, which gives more drag. With `v6` or revision 1 they always are."""
    revision: Count = LATEST_REVISION
    """The edition of the discretisation, by default the latest. [Stored runs](formats.md#records) keep theirs."""

    @model_validator(mode="after")
    def _check(self) -> Space:
        if self.revision > LATEST_REVISION:
            raise ValueError(f"this release has no revision after {LATEST_REVISION}: upgrade romflow")
        return self

    @property
    def native(self) -> bool:
        """Whether the mesh's cells are kept as they are."""
        return not self.split and self.reconstruction != "v6" and self.revision > 1

    def low_mach_form(self, steady: bool) -> LowMach:
        return self.low_mach or ("none" if self.revision == 1 else "weiss-smith" if steady else "rieper")


def _boundary_keys() -> Any:
    """A table with the key `kind` and the options of all conditions. Each option's entry begins with its kinds."""
    keys: dict[str, Any] = {"kind": (Word[Kind], Field(description="What the boundary is."))}
    for condition in CONDITIONS.values():
        for key, option in condition.model_fields.items():
            kinds = ", ".join(f"`{word}`" for word, kind in CONDITIONS.items() if key in kind.model_fields)
            keys[key] = (option.rebuild_annotation(), Field(None, description=f"{kinds}: {option.description}"))
    return create_model("BoundaryKeys", __base__=Section, **keys)


_BoundaryKeys: Any = _boundary_keys()


class Boundary(_BoundaryKeys):
    """The condition on one marker: a kind, or a table with `kind` and that kind's options."""

    @model_validator(mode="after")
    def _check(self) -> Boundary:
        allowed = CONDITIONS[self.kind].model_fields
        for key in self.options:
            if key not in allowed:
                raise ValueError(f"'{self.kind}' has no option '{key}'; it takes {', '.join(allowed) or 'none'}")
        self.condition.check()
        return self

    @property
    def options(self) -> dict[str, Any]:
        """Those that are set."""
        return {key: value for key, value in self if key != "kind" and value is not None}

    @property
    def condition(self) -> Condition:
        return CONDITIONS[self.kind](**self.options)

    def with_defaults(self, flow: Flow) -> Boundary:
        """With a value for each option whose default is a choice of romflow's, and not the free stream's value."""
        return self.model_copy(update=self.condition.defaults(flow))

    def mistakes(self, flow: Flow, varied: Collection[str]) -> Iterator[str]:
        """Why this condition does not suit a flow in which the parameters `varied` change."""
        if self.condition.viscous_wall and not flow.viscous:
            yield f"'{self.kind}' needs viscosity; with '{flow.model}' use 'slip'"
        yield from self.condition.mistakes(flow, varied)


@dataclass(frozen=True)
class Problem:
    """A flow on a mesh of some dimension, and the numbers that follow from its settings."""

    flow: Flow
    space: Space
    boundaries: dict[str, Boundary]
    dimension: int
    #: The value of each shape. Whatever is set up on a submesh first moves it there.
    shapes: dict[str, float] = field(default_factory=dict)
    steady: bool = False
    simplicial: bool = True

    def on(self, mesh: Mesh) -> Problem:
        """With the discretisation that suits the mesh's kinds of cells."""
        return self if mesh.simplicial == self.simplicial else replace(self, simplicial=mesh.simplicial)

    @property
    def model(self) -> Model:
        return MODELS[self.flow.model]

    @cached_property
    def equations(self) -> Equations:
        model = self.model
        sutherland = model.viscous and self.flow.viscosity == "sutherland"
        on_edges, forced = model.viscous and not self.simplicial, self.flow.body_force is not None
        return Equations(self.dimension, model.viscous, model.closure, sutherland, on_edges, forced)

    @property
    def scheme(self) -> Scheme:
        reconstruction = self.space.reconstruction
        limited = self.space.limiter != "none" and reconstruction != "constant"
        strong_shocks = limited and self.space.revision > 1 and self.flow.mach > 1.0
        low_mach = self.space.low_mach_form(self.steady) if self.constants.mach_cutoff < 1.0 else "none"
        return Scheme(self.equations, reconstruction, limited, low_mach, strong_shocks, not self.simplicial)

    @property
    def closed(self) -> bool:
        """Whether no mass can enter or leave."""
        return not any(each.condition.face_flux(self) for each in self.boundaries.values())

    @property
    def mirrored(self) -> bool:
        """Whether there are symmetry planes at which the scheme takes in the flow's mirror image."""
        return self.space.revision > 1 and any(CONDITIONS[each.kind].mirror for each in self.boundaries.values())

    @property
    def layers(self) -> int:
        """How many layers of neighbours a node's residual depends on."""
        first_order = 2 if self.equations.on_edges or self.mirrored else 1
        return {"constant": first_order, "linear": 2, "v6": 3}[self.space.reconstruction]

    @property
    def pressure(self) -> float:
        """The free stream's pressure, which is also its temperature."""
        return 1.0 / (GAMMA * self.flow.mach**2)

    @cached_property
    def constants(self) -> Constants:
        flow, space = self.flow, self.space
        gas = self.pressure, flow.free_stream_viscosity, SUTHERLAND_KELVIN / flow.temperature_kelvin
        return Constants(*gas, space.dissipation, mach_cutoff(flow.mach), *flow.body_force or ())

    @cached_property
    def wind_axes(self) -> Floats:
        """(3, d): the directions of lift, of drag and of the side force."""
        (alpha, beta), (aft, right, up) = np.radians([self.flow.angle_of_attack, self.flow.sideslip]), self.body_axes
        lift, level = up * np.cos(alpha) - aft * np.sin(alpha), aft * np.cos(alpha) + up * np.sin(alpha)
        drag, side = level * np.cos(beta) - right * np.sin(beta), right * np.cos(beta) + level * np.sin(beta)
        return np.array([lift, drag, side])[:, : self.dimension]

    @cached_property
    def body_axes(self) -> Floats:
        """(3, 3): aft, to the right and up, as a pilot has them."""
        aft, up = np.eye(3)[[0, "xyz".index(self.flow.lift_axis)]]
        return np.array([aft, np.cross(up, aft), up])

    @property
    def free_stream(self) -> Floats:
        """The free stream's gas state."""
        return np.array([1.0, *self.wind_axes[1], self.pressure])

    @property
    def uniform_state(self) -> Floats:
        """The free stream's unknowns."""
        gas = self.free_stream
        return np.array([*gas[:-1], total_energy(gas), self.nu_tilde][: self.equations.unknowns])

    @property
    def nu_tilde(self) -> float:
        """The turbulence variable of the free stream and of all inflow, or zero if there is none."""
        closure = self.model.closure
        return closure.free_stream_ratio * self.constants.viscosity if closure else 0.0

    @property
    def variable_names(self) -> list[str]:
        momenta = [f"momentum_{axis}" for axis in "xyz"[: self.dimension]]
        return ["density", *momenta, "energy", "density_nu_tilde"][: self.equations.unknowns]

    @property
    def variable_groups(self) -> list[int]:
        """The same number for variables that are components of one vector."""
        return [1 if name.startswith("momentum") else k for k, name in enumerate(self.variable_names)]

    def pressure_coefficient(self, pressure: Floats) -> Floats:
        return (pressure - self.pressure) / DYNAMIC_PRESSURE

    def wall_offset(self, boundary: Boundary) -> float:
        """How far the mesh's boundary stands off the true wall."""
        return boundary.condition.wall_offset(self.flow)

    def wall_offsets(self, markers: Sequence[str]) -> tuple[float, ...]:
        return tuple(self.wall_offset(self.boundaries[marker]) for marker in markers)

    def for_steady_startup(self) -> Problem:
        """As in the paper: RANS in place of DES, and no more than linear reconstruction."""
        flow, space = self.flow, self.space
        if self.model.steady:
            flow = flow.model_copy(update={"model": self.model.steady})
        if space.reconstruction == "v6":
            space = space.model_copy(update={"reconstruction": "linear"})
        return replace(self, flow=flow, space=space)
