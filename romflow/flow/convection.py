"""Convective fluxes through the dual faces and the boundary faces, as formulas for a `Loop`.

Each returns the net flux into its entity's nodes.
"""

from romflow.physics.equations import Constants, Equations, Scheme
from romflow.physics.open_boundaries import outlet_state, subsonic_inlet_state
from romflow.physics.reconstruction import blended_slope, midpoint_state, upwind_slope, v6_correction
from romflow.physics.roe import roe_flux, with_passive_scalar
from romflow.simd.functions import Number, Vector, vector, where


def _edge_fluxes(
    equations: Equations, constants: Constants, primitive: Vector, sides: list[Vector], normal: Vector, area: Number
) -> list[Vector]:
    flux = roe_flux(sides[0], sides[1], normal, constants.dissipation) * area
    if equations.turbulent:
        flux = with_passive_scalar(flux, *primitive[:2, equations.gas])
    return [-flux, flux]


def constant_edge(
    scheme: Scheme, constants: Constants, primitive: Vector, normal: Vector, area: Number
) -> list[Vector]:
    """Roe's flux between the two nodes' own states."""
    sides = list(primitive[:, : scheme.equations.gas])
    return _edge_fluxes(scheme.equations, constants, primitive, sides, normal, area)


def linear_edge(
    scheme: Scheme,
    constants: Constants,
    primitive: Vector,
    slopes: Vector,
    normal: Vector,
    area: Number,
    edge: Vector,
) -> list[Vector]:
    """Roe's flux between states reconstructed from the nodal gradients."""
    gas = primitive[:, : scheme.equations.gas]
    sides = []
    for end, direction in enumerate((edge, -edge)):
        central = gas[1 - end] - gas[end]
        upwind = upwind_slope(central, direction @ slopes[end])
        sides.append(midpoint_state(gas[end], blended_slope(central, upwind), central, upwind, scheme.limited))
    return _edge_fluxes(scheme.equations, constants, primitive, sides, normal, area)


def v6_edge(
    scheme: Scheme,
    constants: Constants,
    primitive: Vector,
    slopes: Vector,
    normal: Vector,
    area: Number,
    edge: Vector,
    weights: Vector,
    found: Number,
) -> list[Vector]:
    """Roe's flux between V6 states. The nodes are the edge's two, then those of its two `upwind_cells`."""
    gas, d = primitive[:, : scheme.equations.gas], scheme.equations.dimension
    behind = [slice(2, 2 + d), slice(2 + d, None)]
    cell_slopes = [weights[end] @ (gas[end] - gas[behind[end]]) for end in (0, 1)]
    sides = []
    for end, direction in enumerate((edge, -edge)):
        central = gas[1 - end] - gas[end]
        own, other = direction @ slopes[end], direction @ slopes[1 - end]
        far = (weights[end] / sum(weights[end])) @ vector(direction @ nodal for nodal in slopes[behind[end]])
        upwind = where(found > 0.0, cell_slopes[end], upwind_slope(central, own))
        correction = v6_correction(central, upwind, -cell_slopes[1 - end], far, own, other)
        slope = blended_slope(central, upwind) + correction * found
        sides.append(midpoint_state(gas[end], slope, central, upwind, scheme.limited))
    return _edge_fluxes(scheme.equations, constants, primitive, sides, normal, area)


def _face_quadrature(fluxes: list[Vector], area: Number) -> list[Vector]:
    """Share out a face's outflow with the weights that make the scheme exact for linear fluxes.

    They are (6, 1, 1) / 8 on a triangle and (5, 1) / 6 on a segment.
    """
    corners = len(fluxes)
    common = sum(fluxes) * (0.5 / (corners + 1))
    return [(flux * (0.5 * (corners + 2) / (corners + 1)) + common) * (area * (-1.0 / corners)) for flux in fluxes]


def _open_face(
    equations: Equations, primitive: Vector, outside: list[Vector], normal: Vector, area: Number, nu_tilde: Number
) -> list[Vector]:
    fluxes = []
    for inside, ghost in zip(primitive, outside, strict=True):
        flux = roe_flux(inside[: equations.gas], ghost, normal, 1.0)
        fluxes.append(with_passive_scalar(flux, inside[equations.gas], nu_tilde) if equations.turbulent else flux)
    return _face_quadrature(fluxes, area)


def slip_face(
    equations: Equations, constants: Constants, primitive: Vector, normal: Vector, area: Number
) -> list[Vector]:
    """Only the pressure acts on a closed face."""
    rest = [0.0] * (equations.unknowns - equations.pressure)
    return _face_quadrature([vector([0.0, *(normal * p), *rest]) for p in primitive[:, equations.pressure]], area)


def given_state_face(
    equations: Equations,
    constants: Constants,
    primitive: Vector,
    normal: Vector,
    area: Number,
    nu_tilde: Number,
    outside: Vector,
) -> list[Vector]:
    """The far field, or a supersonic inlet."""
    return _open_face(equations, primitive, [outside] * len(primitive), normal, area, nu_tilde)


def subsonic_inlet_face(
    equations: Equations,
    constants: Constants,
    primitive: Vector,
    normal: Vector,
    area: Number,
    nu_tilde: Number,
    totals: Vector,
    direction: Vector,
) -> list[Vector]:
    outside = [
        subsonic_inlet_state(node[: equations.gas], normal, totals[0], totals[1], direction) for node in primitive
    ]
    return _open_face(equations, primitive, outside, normal, area, nu_tilde)


def outlet_face(
    equations: Equations,
    constants: Constants,
    primitive: Vector,
    normal: Vector,
    area: Number,
    nu_tilde: Number,
    pressure: Number,
) -> list[Vector]:
    outside = [outlet_state(node[: equations.gas], normal, pressure) for node in primitive]
    return _open_face(equations, primitive, outside, normal, area, nu_tilde)
