"""The interior of a submesh at one shape, and what all its shapes share.

Every discrete choice is made on the unmoved mesh, so that f is smooth in the shapes' values.
"""

import numpy as np

from romflow.arrays import Floats
from romflow.flow import convection, diffusion, nodal
from romflow.flow.boundaries import mirror_images, symmetry_planes
from romflow.flow.gradient import Gradient
from romflow.flow.loops import make_loop
from romflow.flow.settings import Problem
from romflow.mesh.dual import DualFaces, DualMetrics, cell_metrics, cell_sizes, dual_faces, dual_metrics
from romflow.mesh.general_gradients import exact_weights
from romflow.mesh.gradients import amplifying_nodes, gradient_weights, neighbours_of, with_least_squares
from romflow.mesh.graph import connectivity_of
from romflow.mesh.mirrors import InPlanes
from romflow.mesh.motion import fold_simplices, refuse_folds
from romflow.mesh.reaches import reaches
from romflow.mesh.submesh import Submesh
from romflow.mesh.upwind_cells import reflections, upwind_cells
from romflow.simd.loop import Loop
from romflow.simd.stencil import Stencil


class Topology:
    """Which entities a submesh's loops run over.

    Attributes:
        edge_nodes: the ends of each edge that touches a row, and for V6 then the other nodes of its upwind cells.
        cells: the positions of those that touch a row.
        folding: the simplices by which a shape's folds are found.
        planes: of symmetry.
        least_squares: on simplices, the nodes at which the reconstruction does not take the Green-Gauss gradient.
        upwind: V6's weights in those cells. They too stay as they are: the moved edge's line may leave a thin cell
            by many of its heights, and true weights would then extrapolate wildly.
        fixed_metrics: those of a submesh without shapes.
    """

    def __init__(self, problem: Problem, submesh: Submesh) -> None:
        mesh, rows = submesh.unmoved, submesh.rows
        self.connectivity = cells, edges, _ = connectivity_of(mesh)
        metrics = dual_metrics(mesh, self.connectivity)
        self.fixed_metrics = None if submesh.has_shapes else metrics
        self.cells = np.flatnonzero((cells if problem.equations.viscous else cells[:0]).min(axis=1) < rows)
        self.folding = fold_simplices(mesh) if submesh.has_shapes else cells[:0]
        self.planes = symmetry_planes(problem, submesh)
        self.neighbours = neighbours_of(edges, reach := submesh.layer_ends[problem.layers - 1])
        if mesh.simplicial:
            weights = gradient_weights(metrics, reach, self.neighbours)[2]
            images = mirror_images(problem, self.planes, mesh.points, edges)
            self.least_squares = amplifying_nodes(mesh.points, self.neighbours, weights, images)
        self.edge_nodes = edges = edges[: np.count_nonzero(edges[:, 0] < rows)]
        self.upwind: dict[str, Floats] = {}
        if problem.scheme.reconstruction == "v6":
            if problem.mirrored:
                self.upwind["turns"] = reflections(mesh.points, edges, images.nodes)
            behind, weights, found = upwind_cells(mesh, metrics.shape_gradients, edges, self.upwind.get("turns"))
            self.edge_nodes = np.hstack([edges, behind[:, 0], behind[:, 1]])
            self.upwind |= {"weights": weights, "found": found}


class Geometry:
    """The loops over the nodes, edges and cells at the problem's shape. They serve all flows, with their constants.

    Attributes:
        submesh: moved to that shape.
        dual_volumes, crossing_lengths: (rows,) the latter a dual cell's volume over half its inner surface.
        mirrors: the nodes in symmetry planes.
        cell_sizes: (rows,) the longest edge of the cells around each row. Only a turbulence model has them.
    """

    def __init__(self, problem: Problem, submesh: Submesh, topology: Topology) -> None:
        self.submesh = submesh = submesh.moved(problem.shapes)
        points, rows = submesh.mesh.points, submesh.rows
        if not (metrics := topology.fixed_metrics):
            metrics = dual_metrics(submesh.mesh, topology.connectivity)
            volumes = metrics.cell_volumes if problem.simplicial else cell_metrics(points, topology.folding)[0]
            refuse_folds(submesh.unmoved.points, topology.folding, volumes, problem.shapes)
        self.mirrors = topology.planes.at_nodes(points)
        images = mirror_images(problem, topology.planes, points, topology.connectivity.edges)
        self.dual_volumes = metrics.dual_volumes[:rows]
        self.cell_sizes = (
            cell_sizes(points, topology.connectivity)[:rows] if problem.equations.turbulent else np.zeros(rows)
        )
        self.primitives = make_loop(
            problem, nodal.primitives, np.arange(submesh.layer_ends[-1], dtype=np.int32), "state"
        )
        self.diffusion = (
            [_cell_loop(problem, topology, metrics)] if problem.equations.viscous and problem.simplicial else []
        )
        planar = images.between_nodes(topology.edge_nodes[:, :2])
        faces = dual_faces(points, metrics, rows, len(topology.edge_nodes), planar)
        self.crossing_lengths = faces.crossing_lengths
        true = Stencil(*gradient_weights(metrics, submesh.layer_ends[problem.layers - 1], topology.neighbours))
        if problem.simplicial:
            stencils, more = _simplicial_stencils(problem, submesh, topology, true, images), topology.upwind
        else:
            weights, squares = exact_weights(points, topology.neighbours, true.weights, images)
            stencils, more = {"slopes": true._replace(weights=weights)}, {}
            if problem.scheme.reconstruction != "constant":
                more = reaches(topology.edge_nodes, faces, metrics.moments, squares, planar)
        self.stencils = {name: Gradient.of(stencil, images.nodes) for name, stencil in stencils.items()}
        self.convection = _edge_loop(problem, topology, faces, more)


def _simplicial_stencils(
    problem: Problem, submesh: Submesh, topology: Topology, true: Stencil, images: InPlanes
) -> dict[str, Stencil]:
    fitted = with_least_squares(submesh.mesh.points, topology.neighbours, true.weights, topology.least_squares, images)
    stencils = {"slopes": true._replace(weights=fitted)}
    if fitted is not true.weights and problem.equations.turbulent:
        stencils["gradient"] = true._replace(starts=true.starts[: submesh.rows + 1])
    return stencils


def _cell_loop(problem: Problem, topology: Topology, metrics: DualMetrics) -> Loop:
    cells, gradients, volumes = topology.connectivity.cells, metrics.shape_gradients, metrics.cell_volumes
    if len(chosen := topology.cells) < len(cells):
        cells, gradients, volumes = cells.take(chosen, axis=0), gradients.take(chosen, axis=0), volumes[chosen]
    # With a row for each cell, the copy that leaves out the first corner goes several times as fast.
    others = gradients.reshape(len(cells), cells.shape[1] * problem.dimension)[:, problem.dimension :].copy()
    geometry = {"shape_gradients": others.reshape(gradients[:, 1:].shape), "volume": volumes}
    return make_loop(problem, diffusion.viscous_cell, cells, "primitive", **geometry)


def _edge_loop(problem: Problem, topology: Topology, faces: DualFaces, more: dict[str, Floats]) -> Loop:
    nodes, scheme, geometry = topology.edge_nodes, problem.scheme, {"normal": faces.normals, "area": faces.areas}
    if scheme.reconstruction == "constant" and not problem.equations.on_edges:
        return make_loop(problem, convection.linear_edge, nodes, "primitive", scheme, **geometry)
    formula = convection.v6_edge if topology.upwind else convection.linear_edge
    return make_loop(problem, formula, nodes, "primitive slopes", scheme, **geometry, edge=faces.edge_vectors, **more)
