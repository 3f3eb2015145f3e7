"""What a run reports: the probes' pressures, the forces and moments, and the walls' pressure, friction and heat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.flow import nodal
from romflow.flow.coefficients import COEFFICIENTS, FIRST, REFERENCES, Loads, directions, split_name
from romflow.flow.conditions import CONDITIONS
from romflow.flow.conditions.base import StrongCondition
from romflow.flow.loops import field_shapes, make_loop
from romflow.flow.output_layout import OutputLayout, wall_patch
from romflow.flow.patch import Patch
from romflow.flow.settings import DYNAMIC_PRESSURE, Flow, Problem
from romflow.mesh.probes import Probes
from romflow.mesh.submesh import Submesh
from romflow.physics.gas import viscosity
from romflow.physics.viscous import conductivity
from romflow.simd.loop import Loop

#: Of `Outputs.surface`.
SURFACE_COLUMNS = ("x", "y", "z", "cp", "cf_x", "cf_y", "cf_z", "y_plus", "heat_flux")


class _Friction(NamedTuple):
    """The viscous force on the walls of one kind."""

    patch: Patch
    areas: Floats  #: (n,) that the traction acts on
    loop: Loop
    traction: Floats  #: (rows, d), which the loop sets at the patch's nodes


class _Weights(NamedTuple):
    """Some coefficients as linear functions of the rows' excess pressure, and of each `_Friction.traction`."""

    pressure: Floats  #: (coefficients, rows)
    tractions: Floats  #: (kinds, coefficients, rows * d)


def output_submesh(problem: Problem, submesh: Submesh, probes: Probes) -> Submesh:
    """The rows of `submesh` that lie on a wall or around a probe, with one layer."""
    wall = wall_patch(problem, submesh).nodes
    probed = np.flatnonzero(np.isin(submesh.nodes[: submesh.rows], probes.nodes))
    return submesh.extract(np.union1d(wall, probed), layers=1)


class Outputs:
    """The share of the outputs that falls to the rows of an `output_submesh`. The shares of all ranks add up.

    Attributes:
        nodes: the global numbers of the nodes whose state the methods take.
        names: of the values that `measure` returns.
        walls: the markers that count in the forces.
    """

    def __init__(self, problem: Problem, submesh: Submesh, probes: Probes, layout: OutputLayout | None = None) -> None:
        """It moves the submesh to the problem's shape. Many outputs on one submesh may share its `layout`."""
        self._layout = layout = layout or OutputLayout(submesh, probes)
        self._problem = problem = problem.on(submesh.mesh)
        submesh, self._markers, patches = layout.walls(problem)
        self._submesh = submesh
        coefficients, self.markers = [*FIRST, *problem.flow.coefficients], submesh.mesh.markers
        self.names, self.walls = [*probes.names, *coefficients], list(self._markers)
        rows, shapes = submesh.rows, field_shapes(problem.equations)
        self._frictions: dict[type[StrongCondition], _Friction] = {}
        needs_gradient = False
        for kind, patch in patches:
            if traction := kind.traction(patch):
                term, areas = traction
                loop = make_loop(problem, term.formula, patch.nodes, term.fields, **term.arguments)
                self._frictions[kind] = _Friction(patch, areas, loop, np.zeros((rows, problem.dimension)))
                needs_gradient |= "gradient" in term.fields and len(patch.nodes) > 0
        # Only a gradient or a periodic image needs the neighbours.
        points = submesh.layer_ends[-1] if needs_gradient or layout.unrolling else rows
        self.nodes = submesh.nodes if layout.unrolling else submesh.nodes[:points]
        self._gradients = layout.gradients(problem) if needs_gradient else None
        self._fields = {
            "primitive": np.zeros((points, *shapes["primitive"])),
            "gradient": np.zeros((rows, *shapes["gradient"])),
        }
        self._primitives = make_loop(problem, nodal.primitives, np.arange(points), "state")
        self._pressure, self._weights = problem.pressure, self._weights_of(coefficients, problem.flow)
        self._probe_weights = layout.probe_weights / problem.pressure

    def _kind(self, marker: str) -> type:
        return CONDITIONS[self._problem.boundaries[marker].kind]

    def _weights_of(self, names: Sequence[str], flow: Flow) -> _Weights:
        """With the references of a `flow`."""
        problem, mesh, rows = self._problem, self._submesh.mesh, self._submesh.rows
        arms = (mesh.points[:rows] - mesh.position(flow.moment_centre)) / flow.reference_length
        along, scale = [], 1.0 / (DYNAMIC_PRESSURE * flow.reference_area)
        for word, _ in map(split_name, names):
            along.append(directions(COEFFICIENTS[word], problem.wind_axes, problem.body_axes, arms) * scale)
        kinds = list(self._frictions)
        by_pressure, by_traction = np.zeros((len(names), rows)), np.zeros((len(kinds), len(names), *arms.shape))
        for marker, patch in self._markers.items():
            if friction := self._frictions.get(self._kind(marker)):
                own = np.searchsorted(friction.patch.nodes, patch.nodes)
                areas = (friction.areas / friction.patch.areas)[own, None] * patch.areas[:, None]
            for k, (word, only) in enumerate(map(split_name, names)):
                if only in (None, marker) and COEFFICIENTS[word].pressure:
                    by_pressure[k, patch.nodes] += np.einsum("nd,nd->n", along[k][patch.nodes], patch.area_vectors)
                if only in (None, marker) and COEFFICIENTS[word].friction and friction:
                    by_traction[kinds.index(self._kind(marker)), k, patch.nodes] += along[k][patch.nodes] * areas
        return _Weights(by_pressure, by_traction.reshape(len(kinds), len(names), arms.size))

    def _update(self, state: Floats) -> Floats:
        """Bring the tractions up to date, and return the pressure at the rows."""
        primitive, unrolling = self._fields["primitive"], self._layout.unrolling
        self._fields["state"] = unrolling.expand(state) if unrolling else state
        self._primitives.evaluate(self._fields, primitive)
        if self._gradients:
            self._gradients.apply(primitive, self._fields["gradient"])
        for friction in self._frictions.values():
            friction.loop.evaluate(self._fields, friction.traction)
        return primitive[: self._submesh.rows, self._problem.dimension + 1]

    def _coefficients(self, weights: _Weights, pressure: Floats) -> Floats:
        values = weights.pressure @ (pressure - self._pressure)
        for factors, friction in zip(weights.tractions, self._frictions.values(), strict=True):
            values += factors @ friction.traction.ravel()
        return values

    def measure(self, state: Floats) -> Floats:
        """Each probe's pressure over the free stream's, then the coefficients."""
        pressure = self._update(state)
        return np.concatenate([self._probe_weights @ pressure, self._coefficients(self._weights, pressure)])

    def loads(self, state: Floats) -> Loads:
        """Of the `walls`."""
        problem, names = self._problem, [f"{word}@{marker}" for marker in self.walls for word in COEFFICIENTS]
        plain = problem.flow.replaced(dict.fromkeys(REFERENCES, 1.0) | {"moment_centre": (0.0, 0.0)})
        values = self._coefficients(self._weights_of(names, plain), self._update(state)).reshape(-1, len(COEFFICIENTS))
        return Loads(values, problem.wind_axes, problem.body_axes, self._submesh.mesh.file_plane)

    def gradients(self, state: Floats) -> Floats:
        """(names, nodes, variables) the derivatives of `measure` with respect to the state."""
        self._update(state)
        values, unrolling, result = self._fields, self._layout.unrolling, []
        by_tractions = np.pad(self._weights.tractions, ((0, 0), (len(self._probe_weights), 0), (0, 0)))
        for output, by_pressure in enumerate([*self._probe_weights, *self._weights.pressure]):
            fields = {name: np.zeros(field.shape) for name, field in values.items()}
            fields["primitive"][: self._submesh.rows, self._problem.dimension + 1] = by_pressure
            for by_traction, friction in zip(by_tractions[:, output], self._frictions.values(), strict=True):
                friction.loop.transpose(values, fields, by_traction.reshape(friction.traction.shape))
            if self._gradients:
                self._gradients.transpose(fields["primitive"], fields["gradient"])
            self._primitives.transpose(values, fields, fields["primitive"])
            result.append(unrolling.collect(fields["state"]) if unrolling else fields["state"])
        return np.array(result)

    def surface(self, state: Floats) -> tuple[Ints, Floats]:
        """The marker of each wall node, and its `SURFACE_COLUMNS`. A node comes once for each marker."""
        problem, mesh = self._problem, self._submesh.mesh
        cp = problem.pressure_coefficient(self._update(state))
        viscous = {kind: self._viscous_columns(kind) for kind in self._frictions}
        markers, table = [], [np.zeros((0, len(SURFACE_COLUMNS)))]
        for marker, patch in self._markers.items():
            nodes, kind = patch.nodes, self._kind(marker)
            markers += [mesh.markers.index(marker)] * len(nodes)
            rest = viscous[kind][nodes] if kind in viscous else np.zeros((len(nodes), 5))
            table.append(
                np.column_stack([np.pad(mesh.points[nodes], ((0, 0), (0, 3 - mesh.dimension))), cp[nodes], rest])
            )
        return np.array(markers, dtype=int), np.vstack(table)

    def _viscous_columns(self, kind: type[StrongCondition]) -> Floats:
        """(rows, 5) on walls of one kind: the skin friction, y+ = y sqrt(rho tau) / mu, and the heat flux into them."""
        problem, (patch, _, _, traction) = self._problem, self._frictions[kind]
        primitive, nodes, normals = self._fields["primitive"], patch.nodes, patch.normals
        temperature = primitive[:, problem.equations.unknowns]
        shear = traction[nodes] - normals * np.einsum("nd,nd->n", traction[nodes], normals)[:, None]
        heights, slopes = self._gradients.off_wall(patch, temperature) if self._gradients else np.zeros((2, len(nodes)))
        mu = np.array([viscosity(problem.equations, problem.constants, abs(each)) for each in temperature[nodes]])
        columns = np.zeros((self._submesh.rows, 5))
        columns[nodes, : problem.dimension] = shear / DYNAMIC_PRESSURE
        friction_mass = np.sqrt(np.abs(primitive[nodes, 0]) * np.linalg.norm(shear, axis=1))
        columns[nodes, 3] = kind.first_heights(patch, heights) * friction_mass / mu
        columns[nodes, 4] = np.where(kind.conducts(patch), conductivity(mu, 0.0) * slopes, 0.0)
        return columns
