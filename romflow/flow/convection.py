"""Edge-based convective fluxes, as formulas for a `Loop`: Roe's flux between MUSCL states.

The edge ij takes F(q_ij, q_ji, n_ij) times the area of its dual face from node i, and gives it to node j.

Barth (1992), "Aspects of unstructured grids and finite-volume solvers for the Euler and Navier-Stokes equations",
AGARD Report 787.
"""

from romflow.flow.diffusion import viscous_edge
from romflow.physics.equations import Constants, Scheme
from romflow.physics.gas import linearised_flux
from romflow.physics.reconstruction import blended_slope, face_state, limited_slope, upwind_slope, v6_correction
from romflow.physics.roe import roe_flux, with_passive_scalar
from romflow.physics.shocks import shock_sensor
from romflow.simd.functions import Number, Vector, vector, where


def _edge_fluxes(
    scheme: Scheme,
    constants: Constants,
    primitive: Vector,
    sides: list[Vector],
    normal: Vector,
    area: Number,
    shock: Number = 0.0,
    rest: Vector = 0.0,
) -> list[Vector]:
    form = constants.dissipation, scheme.low_mach, constants.mach_cutoff, shock
    flux = (roe_flux(sides[0], sides[1], normal, *form) + rest) * area
    if scheme.equations.turbulent:
        flux = with_passive_scalar(flux, *primitive[:2, scheme.equations.gas])
    return [-flux, flux]


def _shock(scheme: Scheme, primitive: Vector, slopes: Vector | None, edge: Vector) -> Number:
    if not scheme.strong_shocks or slopes is None:
        return 0.0
    return shock_sensor(primitive[:2, scheme.equations.pressure], slopes[:2, :, scheme.equations.pressure], edge)


def linear_edge(
    scheme: Scheme,
    constants: Constants,
    primitive: Vector,
    normal: Vector,
    area: Number,
    slopes: Vector = None,
    edge: Vector = None,
    reach: Vector = None,
    moment: Vector = None,
    damping: Number = 1.0,
) -> list[Vector]:
    """Roe's flux between MUSCL states from the nodal gradients, or at first order between the nodes' own.

    It includes the viscous flux where that is taken on the edges. On a mesh that is not simplicial each end follows its
    gradient along its `reach` in place of the edge, and adds its half of the dual face's `moment`: see `mesh.reaches`.
    `damping` is a further factor on the dissipation.
    """
    equations = scheme.equations
    gas, shock = primitive[:, : equations.gas], _shock(scheme, primitive, slopes, edge)
    sides, rest = list(gas), 0.0
    if scheme.reconstruction != "constant":
        nodal = slopes[:, :, : equations.gas]
        if moment is not None:
            rest = sum(linearised_flux(gas[end], nodal[end], moment[end]) for end in (0, 1)) * (1.0 - shock)
        for end, direction in enumerate((edge, -edge) if reach is None else reach):
            central = gas[1 - end] - gas[end]
            upwind = upwind_slope(central, direction @ nodal[end])
            slope = limited_slope(scheme, blended_slope(central, upwind, scheme.native), central, upwind)
            sides[end] = face_state(gas[end], slope * 0.5, shock)
    damped = constants._replace(dissipation=constants.dissipation * damping)
    results = _edge_fluxes(scheme, damped, primitive, sides, normal, area, shock, rest)
    if not equations.on_edges:
        return results
    viscous = viscous_edge(equations, constants, primitive, slopes, normal, area, edge)
    return [own + more for own, more in zip(results, viscous, strict=True)]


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
    turns: Vector = None,
) -> list[Vector]:
    """Roe's flux between V6 states. The nodes are the edge's two, then those of its two `upwind_cells`."""

    def turned(end: int, direction: Vector) -> Vector:
        return direction if turns is None else turns[end] @ direction

    def image(end: int, slope: Vector) -> Vector:
        return vector([slope[0], *turned(end, slope[1 : d + 1]), slope[d + 1]])

    gas, d = primitive[:, : scheme.equations.gas], scheme.equations.dimension
    behind = [slice(2, 2 + d), slice(2 + d, None)]
    cell_slopes = [image(end, weights[end] @ (gas[end] - gas[behind[end]])) for end in (0, 1)]
    sides, shock = [], _shock(scheme, primitive, slopes, edge)
    for end, direction in enumerate((edge, -edge)):
        central = gas[1 - end] - gas[end]
        own, other = direction @ slopes[end], direction @ slopes[1 - end]
        beyond = turned(end, direction)
        far = image(end, (weights[end] / sum(weights[end])) @ vector(beyond @ nodal for nodal in slopes[behind[end]]))
        upwind = where(found > 0.0, cell_slopes[end], upwind_slope(central, own))
        correction = v6_correction(central, upwind, -cell_slopes[1 - end], far, own, other)
        slope = blended_slope(central, upwind) + correction * found
        sides.append(face_state(gas[end], limited_slope(scheme, slope, central, upwind) * 0.5, shock))
    return _edge_fluxes(scheme, constants, primitive, sides, normal, area, shock)
