"""A loop over mesh entities that applies a pointwise formula, or its exact derivatives."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.simd.functions import Vector
from romflow.simd.kernels import Form, Kind, kernel
from romflow.simd.memory import PACKET
from romflow.simd.packets import packets

_NO_POSITIONS = np.zeros(0, np.int32)


class Loop:
    """For each entity (a node, an edge, a face or a cell): read its nodes' fields, apply a formula, write to its nodes.

    The formula is called as `formula(options, constants, **fields, **geometry)`. Each field comes as an array of shape
    (nodes of the entity, ...) and each piece of geometry without its first axis. It returns one vector for each of the
    entity's leading nodes.

    Args:
        options: hashable choices that are compiled in. Its `repr` must identify it.
        constants: a named tuple of floats, passed at run time.
        nodes: (entities, nodes of an entity).
        fields: the shape of each field's row. The methods take C-ordered float64 arrays under these names.
        geometry: arrays of shape (entities, ...).
        accumulate: add the results to `out` instead of setting them. The last row of `out` is then a spare one, which
            takes the results for all nodes beyond it: the ghost nodes.
    """

    def __init__(
        self,
        formula: Callable[..., Sequence[Vector]],
        options: Any,
        constants: tuple[float, ...],
        nodes: Ints,
        fields: Mapping[str, tuple[int, ...]],
        geometry: Mapping[str, Floats],
        accumulate: bool,
    ) -> None:
        self.count, arity = nodes.shape
        shapes = tuple((name, array.shape[1:]) for name, array in geometry.items())
        self._form = Form(formula, options, type(constants), arity, shapes, tuple(fields.items()), accumulate)
        self._names = tuple(fields)
        self._kernels: dict[tuple[Kind, int, str], Callable[..., None]] = {}
        self._constants = tuple(map(float, constants))
        self._nodes = packets([nodes], self.count, np.int32)
        self._geometry = packets(list(geometry.values()), self.count, np.float64)
        # The same two in single precision, made on first use and shared with all copies.
        self._single: list[np.ndarray] = []

    def with_constants(self, constants: tuple[float, ...]) -> "Loop":
        """A copy that shares the nodes and the geometry."""
        loop = copy.copy(self)
        loop._constants = tuple(map(float, constants))
        return loop

    def with_options(self, options: Any) -> "Loop":
        """The same loop if these are its options, and else a copy that shares the nodes and the geometry."""
        if options == self._form.options:
            return self
        loop = copy.copy(self)
        loop._form, loop._kernels = self._form._replace(options=options), {}
        return loop

    @property
    def nodes(self) -> Ints:
        """(entities, nodes of an entity)."""
        return self._unpacked(self._nodes, (self._form.arity,))

    def geometry(self, name: str) -> Floats:
        """One of the arrays that the loop was built with."""
        start = 0
        for other, shape in self._form.geometry:
            if other == name:
                return self._unpacked(self._geometry[:, start : start + math.prod(shape)], shape)
            start += math.prod(shape)
        raise KeyError(name)

    def _unpacked(self, packets: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return packets.transpose(0, 2, 1).reshape(len(packets) * PACKET, *shape)[: self.count]

    def _in_single(self) -> list[np.ndarray]:
        if not self._single:
            tables = ([self.nodes], np.int32), ([self.geometry(name) for name, _ in self._form.geometry], np.float32)
            self._single += [packets(table, self.count, dtype, 2 * PACKET) for table, dtype in tables]
        return self._single

    def _run(
        self,
        kind: Kind,
        values: Mapping[str, Floats],
        tangents: Mapping[str, Floats],
        out: Floats,
        positions: Ints = _NO_POSITIONS,
    ) -> None:
        if self.count == 0:
            return
        variant = kind, out.shape[2] if out.ndim == 3 else 0, out.dtype.char
        if variant not in self._kernels:
            self._kernels[variant] = kernel(self._form, *variant)
        nodes, geometry = self._in_single() if variant == ("tangent", 0, "f") else (self._nodes, self._geometry)
        self._kernels[variant](
            len(nodes),
            self.count,
            len(out) - 1,
            nodes,
            geometry,
            self._constants,
            tuple([values[name].ravel() for name in self._names]),
            tuple([tangents[name].ravel() for name in self._names]),
            out.ravel(),
            positions,
        )

    def evaluate(self, values: Mapping[str, Floats], out: Floats) -> None:
        """Write the formula's results to `out`, of shape (nodes, results)."""
        self._run("value", values, values, out)

    def differentiate(self, values: Mapping[str, Floats], tangents: Mapping[str, Floats], out: Floats) -> None:
        """Write the derivatives of the results along `tangents`.

        For one direction the tangents and `out` are shaped as in `evaluate`, and may be float32 if the values are. For
        several at once each has a last axis of directions, and they may be float32 beside values that are not.
        """
        self._run("tangent" if out.ndim == 2 else "panel", values, tangents, out)

    def transpose(self, values: Mapping[str, Floats], cotangents: Mapping[str, Floats], results: Floats) -> None:
        """Add to each field's `cotangents` the transposed Jacobian times `results`, whose spare row must be zero."""
        self._run("transpose", values, cotangents, results)

    def assemble(
        self, values: Mapping[str, Floats], seeds: Mapping[str, Floats], positions: Ints, blocks: Floats
    ) -> None:
        """Add the Jacobian of the results with respect to the unknowns of each of the entity's nodes.

        Args:
            seeds: for each field, (nodes, ..., unknowns): its derivative with respect to the unknowns at its own node.
            positions: (entities, a, b) int32: the block that takes d(result at node a) / d(unknowns at node b).
            blocks: (blocks, unknowns, unknowns).
        """
        self._run("matrix", values, seeds, blocks, positions.ravel())
