"""Meshes of three standard flows: an airfoil, a flat plate, and a channel with a bump.

Each is a grid, whose quadrilaterals or hexahedra are split into simplices unless it is to be `native`.
"""

import re

import numpy as np

from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.mesh.grid import grid_mesh, stretched
from romflow.mesh.mesh import Mesh, check_generated_size

_MOST_CELLS = 4096


def _check(cells: int, fewest: int, **lengths: float | None) -> None:
    if not fewest <= cells <= _MOST_CELLS:
        raise InputError(f"the number of cells must lie between {fewest} and {_MOST_CELLS}, not {cells}")
    for name, length in lengths.items():
        if length is not None and not 0.0 < length < np.inf:
            raise InputError(f"the {name.replace('_', ' ')} must be positive, not {length:g}")


def _naca_outline(camber: float, crest: float, thickness: float, cells: int) -> np.ndarray:
    """x + iy anticlockwise from the closed trailing edge, which comes once."""
    angles = 2.0 * np.pi * np.arange(cells) / cells
    x = 0.5 * (1.0 + np.cos(angles))
    half = 5.0 * thickness * (0.2969 * np.sqrt(x) - 0.1260 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1036 * x**4)
    reach = np.where(x < crest, crest, 1.0 - crest)
    line, slope = camber * (1.0 - ((x - crest) / reach) ** 2), -2.0 * camber * (x - crest) / reach**2
    return x + 1j * line + 1j * np.sign(np.pi - angles) * half * np.exp(1j * np.arctan(slope))


def _continuous_power(base: np.ndarray, exponent: float, middle: int) -> np.ndarray:
    """The branch that is continuous along the first axis and is the principal one at position `middle`."""
    angle = np.unwrap(np.angle(base), axis=0)
    angle += np.angle(base[middle]) - angle[middle]
    return np.abs(base) ** exponent * np.exp(1j * exponent * angle)


def airfoil_mesh(
    naca: str = "0012", cells: int = 192, radius: float = 50.0, first_spacing: float | None = None, native: bool = False
) -> Mesh:
    """An O-grid around a NACA four-digit section of unit chord, with the markers `airfoil` and `farfield`.

    A Karman-Trefftz map turns the section into a near circle, around which a polar grid is nearly orthogonal.

    Args:
        cells: around the section.
        radius: of the far field, in chords.
        first_spacing: about the height of the cells on the wall at mid-chord. By default they are as high as long.
    """
    _check(cells, 16, radius=radius, first_spacing=first_spacing)
    if not re.fullmatch(r"(00|[1-9][1-9])(0[1-9]|[1-3][0-9])", naca) or radius < 2.0:
        raise InputError("an airfoil needs four NACA digits, such as 0012 or 2412, and a radius of at least 2")
    camber, crest, thickness = int(naca[0]) / 100.0, int(naca[1]) / 10.0, int(naca[2:]) / 100.0
    cells += cells % 2
    outline = _naca_outline(camber, crest, thickness, cells)
    nose = 0.55 * thickness**2 * np.exp(1j * np.arctan(2.0 * camber / crest if camber else 0.0))
    exponent = 2.0 - abs(np.angle((outline[1] - 1.0) / (outline[-1] - 1.0))) / np.pi
    root = np.append(0.0, _continuous_power((outline[1:] - 1.0) / (outline[1:] - nose), 1.0 / exponent, cells // 2 - 1))
    circle = (1.0 + root) / (1.0 - root)
    centre = circle.mean()

    # Steps in the logarithm of the radius grow from the wall's to twice the angular step.
    step, end = 2.0 * np.pi / cells, np.log(2.0 * exponent * radius)
    heights, height = [0.0], min(2.0 * first_spacing, step) if first_spacing else step
    while heights[-1] < end:
        check_generated_size(cells * len(heights))
        heights.append(heights[-1] + height)
        height = min(height * (1.2 if height < step else 1.03), 2.0 * step)

    def mapped(logarithms: Floats) -> np.ndarray:
        polar = centre + (circle - centre)[:, None] * np.exp(logarithms)
        power = ((polar - 1.0) / (polar + 1.0)) ** exponent
        return (1.0 - nose * power) / (1.0 - power)

    levels = np.tile(heights[1:], (cells, 1))
    if first_spacing:
        # The map squeezes the layers to nothing at the trailing edge. Keep them a fifth as high as at mid-chord.
        distances = np.abs(mapped(levels) - outline[:, None])
        least = 0.2 * distances[cells // 4]
        lifted = [np.exp(np.interp(np.log(least), np.log(ray), np.log(levels[0]))) for ray in distances]
        levels = np.maximum(levels, lifted)
    grid = np.column_stack([outline, mapped(levels)])
    return grid_mesh(np.stack([grid.real, grid.imag], axis=-1), [None, None, "airfoil", "farfield"], native)


def plate_mesh(
    cells: int = 96, first_spacing: float = 2e-6, length: float = 2.0, height: float = 1.0, native: bool = False
) -> Mesh:
    """A grid over a plate from x = 0, with the markers `inlet`, `outlet`, `symmetry` (ahead), `wall` and `farfield`.

    Args:
        cells: along the plate. There are three quarters as many across the flow.
        first_spacing: the height of the cells on the wall.
    """
    _check(cells, 8, first_spacing=first_spacing, length=length, height=height)
    check_generated_size(cells**2)
    edge = 0.1 * length / cells
    ahead = -stretched(length / 6.0, edge, cells // 4)[:0:-1]
    x, y = np.append(ahead, stretched(length, edge, cells)), stretched(height, first_spacing, 3 * cells // 4)
    floor = ["symmetry"] * len(ahead) + ["wall"] * cells
    return grid_mesh(_tensor_grid(x, y), ["inlet", "outlet", floor, "farfield"], native)


def bump_mesh(cells: int = 36, height: float = 0.08, native: bool = False) -> Mesh:
    """A grid in half a channel with a round Gaussian bump on its floor, centred on the plane y = 0.

    The channel runs from x = -1.5 to 1.5 and is 0.8 wide and high. Its markers are `inlet`, `outlet`, `symmetry`,
    `bump` (the floor) and `walls`. It has `cells` along x, and a third as many along y and z.
    """
    _check(cells, 6, height=height)
    if height >= 0.8:
        raise InputError("the bump must be lower than the channel's 0.8")
    check_generated_size(cells**3 / 9)
    half, across = stretched(1.5, 1.2 / cells, cells // 2), stretched(0.8, 1.2 / cells, cells // 3)
    points = _tensor_grid(np.append(-half[:0:-1], half), across, across)
    floor = height * np.exp(-(points[..., 0] ** 2 + points[..., 1] ** 2) / 0.3**2)
    points[..., 2] += floor * (1.0 - points[..., 2] / 0.8)
    return grid_mesh(points, ["inlet", "outlet", "symmetry", "walls", "bump", "walls"], native)


def _tensor_grid(*axes: Floats) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
