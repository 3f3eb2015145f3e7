"""The report's pictures of fields, on a plane through the mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.tri import Triangulation

from romflow.arrays import Floats
from romflow.mesh.mesh import Mesh
from romflow.mesh.section import plane_section
from romflow.mesh.submesh import Submesh
from romflow.report.panel import Panel, panels_figure
from romflow.stages.fields import Frames


class View:
    """The middle plane of a mesh along x and the lift axis, cropped to where most of its nodes are."""

    def __init__(self, mesh: Mesh, lift_axis: str) -> None:
        self.axes = [0, "xyz".index(lift_axis)]
        self.across = 3 - self.axes[1]
        self._cut, triangles = plane_section(mesh, self.across)
        self.points = (self._cut @ mesh.points)[:, self.axes]
        self._mesh, self.whole = (
            Triangulation(self.points[:, 0], self.points[:, 1], triangles),
            mesh.points[:, self.axes],
        )
        low, high = np.percentile(self.points, [12, 88], axis=0)
        # The window is twice as wide as high, unless the mesh is narrower.
        half = 0.75 * np.maximum(high - low, (high - low)[::-1] * [2.0, 0.5])
        self.window = np.clip(
            [0.5 * (low + high) - half, 0.5 * (low + high) + half], self.points.min(axis=0), self.points.max(axis=0)
        )
        self.inside = ((self.points >= self.window[0]) & (self.points <= self.window[1])).all(axis=1)
        self.names = ["xyz"[axis] for axis in self.axes]

    def frame(self, axes: Any, title: str, cropped: bool = True) -> None:
        if cropped:
            axes.set(xlim=self.window[:, 0], ylim=self.window[:, 1])
        axes.set(aspect="equal", facecolor="0.85")
        axes.set_title(title, fontsize="medium")
        axes.tick_params(labelsize="small")

    def paint(self, axes: Any, values: Floats, title: str, signed: bool, like: Floats | None = None) -> Floats:
        """Returns the values on the plane.

        The colours leave out the most extreme, which walls and corners have: of these values, or of those `like` them.
        """
        values, scale = (np.nan_to_num(self._cut @ each) for each in (values, values if like is None else like))
        low, high = np.percentile(scale[self.inside] if self.inside.any() else scale, [1, 99])
        low, high = (-max(-low, high), max(-low, high)) if signed else (low, high)
        colours = axes.tripcolor(
            self._mesh, values, shading="gouraud", cmap="RdBu_r" if signed else "viridis", vmin=low, vmax=high
        )
        axes.figure.colorbar(colours, ax=axes, shrink=0.7)
        self.frame(axes, title)
        return values

    def draw_mesh(self, axes: Any) -> None:
        axes.tripcolor(self._mesh, np.zeros(len(self.points)), cmap="gray_r", edgecolors="0.8", linewidth=0.2)

    def table(self, columns: dict[str, Floats]) -> list[dict[str, Any]]:
        names, values = [*self.names, *columns], np.column_stack([self.points, *columns.values()])
        return [dict(zip(names, row, strict=True)) for row in values]


def flow(view: View, frames: Frames, steady: bool) -> Panel:
    shown = [(time, fields["vorticity"][:, view.across], fields["pressure"]) for time, fields in frames]
    (figure, grid), columns = panels_figure(len(shown), 2, 2.5), {}
    for (left, right), (time, vorticity, pressure) in zip(grid, shown, strict=True):
        when = "" if steady else f" at time {time:.4g}"
        columns[f"vorticity{when}"] = view.paint(left, vorticity, f"vorticity{when}", signed=True)
        columns[f"pressure{when}"] = view.paint(right, pressure, f"pressure{when}", signed=False)
    text = f"The full model in the {'-'.join(view.names)} plane. The pressure is over the free stream's."
    return Panel("fields", "Vorticity and pressure", text, figure, view.table(columns))


def modes(view: View, numbers: Sequence[int], frames: Frames) -> Panel:
    (figure, grid), columns = panels_figure(-(-len(numbers) // 2), 2, 2.5), {}
    for axes, (number, fields) in zip(grid.flat, frames, strict=False):
        columns[f"mode_{number}"] = view.paint(axes, fields["energy"], f"mode {number}", signed=True)
    for axes in grid.flat[len(numbers) :]:
        axes.set_visible(False)
    return Panel("modes", "Modes", "Their energy component.", figure, view.table(columns))


def draw_sample(view: View, axes: Any, sample: Submesh) -> None:
    points = sample.mesh.points[:, view.axes]
    view.draw_mesh(axes)
    axes.plot(*points[sample.rows :].T, ".", color="C0", markersize=1.5, label="their layers")
    axes.plot(*points[: sample.rows].T, ".", color="C3", markersize=3, label="sample nodes")


def sample_mesh(view: View, sample: Submesh, method: str) -> Panel:
    figure, ((left, right),) = panels_figure(1, 2, 3.6)
    points, rows = sample.mesh.points, sample.rows
    for axes in (left, right):
        draw_sample(view, axes, sample)
        view.frame(axes, "whole mesh" if axes is left else "detail", cropped=axes is right)
    left.legend(loc="upper right", fontsize="small")
    names, columns = ["layer", *"xyz"], zip(sample.layer_of_nodes(), sample.mesh.points, strict=True)
    data = [dict(zip(names, [layer, *point], strict=False)) for layer, point in columns]
    text = (
        f"{method} has {rows} sample nodes. With their layers they are {len(points) / len(view.whole):.1%} of the mesh."
    )
    return Panel("sample_mesh", "Sample mesh", text, figure, data)
