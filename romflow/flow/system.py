"""The semi-discrete Euler, Navier-Stokes or RANS equations on a submesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import bsr_matrix

from romflow.arrays import Floats, Ints, aligned_zeros
from romflow.flow import positivity
from romflow.flow.discretisation import Discretisation
from romflow.flow.first_order import FirstOrderJacobian
from romflow.flow.loops import field_shapes, first_order_loop
from romflow.flow.settings import Problem
from romflow.mesh.simplex import format_point
from romflow.mesh.submesh import Submesh
from romflow.physics.gas import conserved_state, sound_speed, total_energy
from romflow.simd.loop import Loop
from romflow.system import System

# The directions of one pass fill this many bytes for each unknown.
_PANEL_BYTES = 64

Fields = dict[str, Floats]


class FlowSystem(System):
    """f = net flux into each row's dual cell over its volume, plus sources."""

    autonomous = True

    def __init__(self, problem: Problem, submesh: Submesh, discretisation: Discretisation | None = None) -> None:
        """It moves the submesh to the problem's shape. Many systems on one submesh may share its `discretisation`."""
        problem = problem.on(submesh.mesh)
        layout = (discretisation or Discretisation(submesh)).layout(problem)
        self.problem, self.submesh, self.geometry = problem, layout.submesh, layout.geometry
        self.nodes, self.rows, self._points = submesh.nodes, submesh.rows, submesh.layer_ends[-1]
        self._equations = equations = problem.equations
        speed = max(1.0, sound_speed(problem.free_stream))
        scales = [1.0, *[speed] * equations.dimension, total_energy(problem.free_stream)]
        if equations.closure:
            scales.append(equations.closure.typical_ratio * problem.constants.viscosity)
        self.scales = np.array(scales)
        self._patches, self._loops = layout.patches, layout.loops(problem)
        self._values = self._fields()
        self._values["state"].fill(np.nan)

    def _fields(self, *directions: int, dtype: Any = np.float64) -> Fields:
        """Room for every stage's result. The last row of the net flux is the loops' spare one."""
        lengths = {"state": self._points, "primitive": self._points, "net": self.rows + 1}
        lengths |= {name: stencil.rows for name, stencil in self._loops.stencils.items()}
        shapes = field_shapes(self._equations)
        fields = {name: aligned_zeros((length, *shapes[name], *directions), dtype) for name, length in lengths.items()}
        return {"gradient": fields["slopes"], **fields}

    @cached_property
    def _tangents(self) -> Fields:
        return self._fields()

    @cached_property
    def _singles(self) -> tuple[Fields, Fields]:
        return self._fields(dtype=np.float32), self._fields(dtype=np.float32)

    def _sweep(self, fields: Fields, out: Floats, values: Fields | None = None) -> Floats:
        """Run all stages on `fields`: the values, or else tangents at the current or the given `values`."""

        def run(loop: Loop, target: Floats) -> None:
            if fields is self._values:
                loop.evaluate(fields, target)
            else:
                loop.differentiate(values or self._values, fields, target)

        loops = self._loops
        run(loops.primitives, fields["primitive"])
        for name, stencil in loops.stencils.items():
            stencil.apply(fields["primitive"], fields[name])
        fields["net"].fill(0.0)
        run(loops.convection, fields["net"])
        for loop in loops.compact:
            run(loop, fields["net"])
        for loop in loops.rates:
            run(loop, out)
        return out

    def _at_points(self, values: Floats) -> Floats:
        """This and the next two are where a periodic mesh differs."""
        return values

    def _tied(self, result: Floats, values: Floats, at_points: Floats) -> Floats:
        return result

    def _at_nodes(self, by_points: Floats, vector: Floats) -> Floats:
        return by_points.copy()

    def rhs(self, state: Floats, time: float) -> Floats:
        np.copyto(self._values["state"], self._at_points(state))
        rates = self._sweep(self._values, np.empty((self.rows, self.variables)))
        rates = self._tied(rates, state, self._values["state"])
        primitive = self._values["primitive"]
        if not all(primitive[:, k].min(initial=1.0) > 0.0 for k in (0, self._equations.pressure)):
            rates.fill(np.nan)
        return rates

    def _linearise(self, state: Floats, time: float) -> None:
        if not np.array_equal(self._at_points(state), self._values["state"]):
            self.rhs(state, time)

    def jacobian_action(self, state: Floats, time: float, vectors: Floats) -> Floats:
        if vectors.shape[2] != 1:
            return self.jacobian_on(vectors)(state, time)
        self._linearise(state, time)
        fields = {**self._tangents, "state": np.ascontiguousarray(self._at_points(vectors[:, :, 0]), dtype=np.float64)}
        product = self._sweep(fields, np.empty((self.rows, self.variables)))
        return self._tied(product, vectors[:, :, 0], fields["state"])[:, :, None]

    def single_precision_action(self, state: Floats, time: float) -> Callable[[Floats], Floats]:
        self._linearise(state, time)
        (values, tangents), out = self._singles, np.empty((self.rows, self.variables), np.float32)
        for name in {*self._loops.stencils, "state", "primitive", "net"}:
            np.copyto(values[name], self._values[name])

        def product(vector: Floats) -> Floats:
            np.copyto(tangents["state"], self._at_points(vector))
            return self._tied(self._sweep(tangents, out, values), vector, tangents["state"])

        return product

    def transposed_action(self, state: Floats, time: float, vector: Floats) -> Floats:
        """The stages of the residual in reverse, each transposed."""
        self._linearise(state, time)
        loops, values, fields = self._loops, self._values, self._tangents
        for field in fields.values():
            field.fill(0.0)
        for loop in loops.rates:
            loop.transpose(values, fields, np.ascontiguousarray(vector))
        for loop in (*loops.compact, loops.convection):
            loop.transpose(values, fields, fields["net"])
        for name, stencil in loops.stencils.items():
            stencil.transpose(fields["primitive"], fields[name])
        loops.primitives.transpose(values, fields, fields["primitive"])
        return self._at_nodes(fields["state"], vector)

    def jacobian_on(self, vectors: Floats) -> Callable[[Floats, float], Floats]:
        """The vectors are laid out once in panels. Those of float32 are multiplied in that precision, twice as fast."""
        count, lanes = vectors.shape[2], _PANEL_BYTES // vectors.itemsize
        fields, at_points = self._fields(lanes, dtype=vectors.dtype), self._at_points(vectors)
        panels = aligned_zeros((-(-count // lanes), *fields.pop("state").shape), vectors.dtype)
        columns = [slice(start, min(start + lanes, count)) for start in range(0, count, lanes)]
        for panel, chosen in zip(panels, columns, strict=True):
            panel[:, :, : chosen.stop - chosen.start] = at_points[:, :, chosen]
        part = aligned_zeros((self.rows, self.variables, lanes), vectors.dtype)

        def product(state: Floats, time: float) -> Floats:
            self._linearise(state, time)
            result = np.empty((self.rows, self.variables, count), part.dtype)
            for panel, chosen in zip(panels, columns, strict=True):
                self._sweep({**fields, "state": panel}, part)
                result[:, :, chosen] = part[:, :, : chosen.stop - chosen.start]
            return self._tied(result, vectors, at_points)

        return product

    @cached_property
    def _first_order(self) -> FirstOrderJacobian:
        edges = first_order_loop(self.problem, self._loops.convection)
        return FirstOrderJacobian(self._loops, edges, self.rows, self._points)

    def approximate_jacobian(self, state: Floats, time: float, precision: type) -> bsr_matrix:
        self._linearise(state, time)
        return self._first_order.assemble(self._values, self._fields(self.variables, dtype=precision))

    def row_weights(self) -> Floats:
        """In a steady flow the factor V sqrt(h) makes a residual the net flux times the root of its cell's size.

        With f itself the smallest cells would decide alone, although their fluxes' errors cancel within a short
        distance.
        """
        weights = super().row_weights()
        for kind, patch in self._patches:
            kind.weigh_rows(self.problem, patch, weights)
        if self.problem.steady:
            weights *= (self.geometry.dual_volumes * np.sqrt(self.geometry.crossing_lengths))[:, None]
        return weights

    def mass_flows(self, state: Floats) -> dict[str, float]:
        """These rows' share of the mass that enters through each open marker in unit time."""
        self._linearise(state, 0.0)
        flows = {}
        for marker, loop in self._loops.open.items():
            loop.evaluate(self._values, net := np.zeros_like(self._values["net"]))
            flows[marker] = float(net[: self.rows, 0] @ self.submesh.are_masters())
        return flows

    def balance_weights(self) -> Floats:
        """Dual volumes for mass, momentum and energy, but for the rows that a boundary condition takes out."""
        weights = np.zeros((self.rows, self.variables))
        weights[:, : self._equations.gas] = self.geometry.dual_volumes[:, None]
        for kind, patch in self._patches:
            kind.weigh_balances(self.problem, patch, weights)
        return weights

    def restrict(self, rows: Ints) -> FlowSystem:
        return type(self)(self.problem, self.submesh.extract(rows))

    def free_stream_state(self) -> Floats:
        """(rows, variables): the free stream, changed only to meet the strong boundary conditions."""
        problem = self.problem
        primitive = np.tile([*problem.free_stream, problem.nu_tilde], (self.rows, 1))
        for kind, patch in self._patches:
            kind.initialise(problem, patch, primitive)
        state = np.column_stack([conserved_state(primitive[:, :-1].T).T, primitive[:, 0] * primitive[:, -1]])
        return np.ascontiguousarray(state[:, : self.variables])

    def safe_fraction(self, state: Floats, update: Floats) -> float:
        return positivity.safe_fraction(self._equations, state, update)

    def updated(self, state: Floats, update: Floats) -> Floats:
        return positivity.limited_update(self.problem, state, update)

    def defect(self, state: Floats) -> str | None:
        values = positivity.density_and_pressure(self._equations, state)
        if len(state) == 0 or not np.isfinite(state).all() or values.min() > 0.0:
            return super().defect(state)
        empty = values[:, 0].min() <= 0.0
        quantity = "density and pressure" if empty else "pressure"
        return f"negative {quantity} at {self.place(int(values[:, 0 if empty else 1].argmin()))}"

    def place(self, node: int) -> str:
        return format_point(self.submesh.mesh.points[node])
