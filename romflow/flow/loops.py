"""The loops of the residual: a formula with the entities that it runs over, and their geometry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from romflow.arrays import Floats, Ints, unit_vectors
from romflow.flow import convection
from romflow.flow.gradient import Gradient
from romflow.flow.settings import Problem
from romflow.physics.equations import Equations
from romflow.simd.loop import Loop

_SKEWED_COSINE, _LEAST_DAMPING = 0.1, 0.6


class Loops(NamedTuple):
    """The stages of the residual, in their order."""

    primitives: Loop
    #: The fields `slopes` for the reconstruction, and `gradient` if that is another and the turbulence model needs it.
    stencils: dict[str, Gradient]
    convection: Loop
    #: Diffusion and boundary fluxes, which read only the primitives of an entity's own nodes.
    compact: list[Loop]
    #: From net flux to rate of change. Each row is in exactly one of them.
    rates: list[Loop]
    #: Those of the `compact` that are of one open marker.
    open: dict[str, Loop]


def field_shapes(equations: Equations) -> dict[str, tuple[int, ...]]:
    """The shape of a node's row in each field."""
    return {
        "state": (equations.unknowns,),
        "primitive": (equations.primitives,),
        "gradient": (equations.dimension, equations.differentiated),
        "slopes": (equations.dimension, equations.differentiated),
        "net": (equations.unknowns,),
    }


def make_loop(
    problem: Problem, formula: Callable[..., Any], nodes: Ints, fields: str, options: Any = None, **geometry: Floats
) -> Loop:
    """A loop that reads the named `fields`. One over nodes sets its results; any other adds them up."""
    shapes = field_shapes(problem.equations)
    return Loop(
        formula,
        options or problem.equations,
        problem.constants,
        nodes[:, None] if nodes.ndim == 1 else nodes,
        {name: shapes[name] for name in fields.split()},
        geometry,
        accumulate=nodes.ndim > 1,
    )


def first_order_loop(problem: Problem, edge_loop: Loop) -> Loop:
    """The edges of `edge_loop` without reconstruction, for the preconditioner.

    The diagonal of a thin cell runs nearly along its dual face. At first order its dissipation is then a huge diffusion
    along the layer, which the reconstructed scheme does not have. So there it is lowered.
    """
    scheme = problem.scheme._replace(reconstruction="constant", limited=False, strong_shocks=False)
    geometry = {name: edge_loop.geometry(name) for name in ("normal", "area", "edge")[: 2 + problem.equations.on_edges]}
    if problem.scheme.reconstruction != "constant":
        cosines = np.einsum("ed,ed->e", unit_vectors(edge_loop.geometry("edge"))[0], geometry["normal"])
        geometry["damping"] = np.clip(np.abs(cosines) / _SKEWED_COSINE, _LEAST_DAMPING, 1.0)
    return make_loop(problem, convection.linear_edge, edge_loop.nodes[:, :2], "primitive", scheme, **geometry)
