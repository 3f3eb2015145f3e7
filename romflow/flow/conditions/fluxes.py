"""Convective fluxes through a boundary face, which several conditions share. Each is the net flux into its corners."""

from romflow.physics.equations import Constants, Equations
from romflow.physics.roe import roe_flux, with_passive_scalar
from romflow.simd.functions import Number, Vector, vector


def face_quadrature(fluxes: list[Vector], area: Number) -> list[Vector]:
    """Share out a face's outflow with the weights that make the scheme exact for linear fluxes.

    They are (6, 1, 1) / 8 on a triangle and (5, 1) / 6 on a segment. A single corner keeps its own flux.
    """
    corners = len(fluxes)
    common = sum(fluxes) * (0.5 / (corners + 1))
    return [(flux * (0.5 * (corners + 2) / (corners + 1)) + common) * (area * (-1.0 / corners)) for flux in fluxes]


def pressure_face(
    equations: Equations, constants: Constants, primitive: Vector, normal: Vector, area: Number
) -> list[Vector]:
    """F = (0, p n, 0) on an impermeable face."""
    rest = [0.0] * (equations.unknowns - equations.pressure)
    return face_quadrature([vector([0.0, *(normal * p), *rest]) for p in primitive[:, equations.pressure]], area)


def open_face(
    equations: Equations, primitive: Vector, exterior: list[Vector], normal: Vector, area: Number, nu_tilde: Number
) -> list[Vector]:
    """Roe's flux between each corner and its `exterior` gas state. Inflow carries `nu_tilde`."""
    fluxes = []
    for inside, outside in zip(primitive, exterior, strict=True):
        flux = roe_flux(inside[: equations.gas], outside, normal, 1.0)
        fluxes.append(with_passive_scalar(flux, inside[equations.gas], nu_tilde) if equations.turbulent else flux)
    return face_quadrature(fluxes, area)


def given_state_face(
    equations: Equations,
    constants: Constants,
    primitive: Vector,
    normal: Vector,
    area: Number,
    nu_tilde: Number,
    exterior: Vector,
) -> list[Vector]:
    """An open face whose exterior state does not depend on the flow."""
    return open_face(equations, primitive, [exterior] * len(primitive), normal, area, nu_tilde)
