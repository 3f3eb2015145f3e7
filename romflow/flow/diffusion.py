"""Viscous terms, as formulas for a `Loop` over the cells of a simplicial mesh, or over the edges of any other.

With linear (P1) Galerkin elements, node i gains -sum over its cells of volume * F_viscous . grad phi_i.

On an edge e with the dual face's normal n, the mean g of the two nodal gradients is corrected along that normal, so
that it gives the difference between the nodes: g + (q_j - q_i - g.e) n / (n.e). This face-tangent form damps odd-even
modes on skewed cells too.

Barth (1992), "Aspects of unstructured grids and finite-volume solvers for the Euler and Navier-Stokes equations",
AGARD Report 787.
Thomas, Diskin and Nishikawa (2011), "A critical study of agglomerated multigrid methods for diffusion on
highly-stretched grids", Comput. Fluids 41, 82-93.
"""

import numpy as np

from romflow.physics.equations import Constants, Equations
from romflow.physics.gas import molecular_viscosity
from romflow.physics.viscous import conductivity, stress
from romflow.simd.functions import Number, Vector, vector


def _fluxes(
    equations: Equations, constants: Constants, mean: Vector, gradient: Vector, factor: Number
) -> tuple[list[Vector], Number]:
    """A `factor` times the viscous flux of each unknown but the density, and the turbulence variable's diffusivity."""
    molecular = molecular_viscosity(equations, constants, mean)
    eddy = mean[-1] if equations.turbulent else 0.0
    tau = stress((molecular + eddy) * factor, gradient[:, equations.velocity])
    heat = gradient[:, equations.unknowns] * (conductivity(molecular, eddy) * factor)
    fluxes = [*tau, tau @ mean[equations.velocity] + heat]
    if not equations.closure:
        return fluxes, 0.0
    diffusivity = equations.closure.diffusivity(mean[0] * mean[equations.gas], molecular)
    return [*fluxes, gradient[:, equations.gas] * (diffusivity * factor)], diffusivity


def viscous_cell(
    equations: Equations, constants: Constants, primitive: Vector, shape_gradients: Vector, volume: Number
) -> list[Vector]:
    """Each corner receives -volume * flux . grad phi, with the flux formed from the cell's gradients and means.

    `shape_gradients` are those of all corners but the first, whose own is minus their sum.
    """
    corners = len(primitive)
    mean: Vector = sum(primitive) * (1.0 / corners)
    gradient = shape_gradients.T @ (primitive[1:] - primitive[0])
    fluxes, diffusivity = _fluxes(equations, constants, mean, gradient, -volume)
    others = [vector([0.0, *(flux @ shape for flux in fluxes)]) for shape in shape_gradients]
    results = [-sum(others), *others]
    if equations.closure:
        slope = gradient[:, equations.gas]
        source = equations.closure.drift(mean[0], diffusivity, gradient[:, 0], slope) @ slope
        for result in results:
            result[-1] = result[-1] + source * (volume * (1.0 / corners))
    return results


def viscous_edge(
    equations: Equations,
    constants: Constants,
    primitive: Vector,
    slopes: Vector | None,
    normal: Vector,
    area: Number,
    edge: Vector,
) -> list[Vector]:
    """What the edge's two nodes gain. Without their `slopes` it is the thin-layer part, for the preconditioner."""
    mean, difference = (primitive[0] + primitive[1]) * 0.5, primitive[1] - primitive[0]
    gradient = np.zeros((len(normal), len(mean)), dtype=object)
    if slopes is not None:
        gradient[:, : equations.unknowns] = average = (slopes[0] + slopes[1]) * 0.5
        temperature = average[:, equations.pressure] - average[:, 0] * mean[equations.unknowns]
        gradient[:, equations.unknowns] = temperature * (1.0 / mean[0])
    gradient += np.outer(normal * (1.0 / (normal @ edge)), difference - edge @ gradient)
    fluxes, diffusivity = _fluxes(equations, constants, mean, gradient, area)
    gain = vector([0.0, *(flux @ normal for flux in fluxes)])
    results = [gain, -gain]
    if equations.closure:
        # The integral of drift . grad n over a dual cell is that of (its potential's change) grad n over the surface.
        drift = equations.closure.drift(mean[0], diffusivity, difference[0], difference[equations.gas])
        source = drift * (gradient[:, equations.gas] @ normal) * (0.5 * area)
        for result in results:
            result[-1] = result[-1] + source
    return results
