"""Galerkin, LSPG and the hyper-reduced models of a user's system."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from romflow.analysis.time_step import advise
from romflow.api.arguments import positive, whole
from romflow.api.bases import Basis, projection_of, space_of
from romflow.api.trajectory import Trajectory, follow
from romflow.arrays import Floats, Ints
from romflow.basis.pod import pod
from romflow.case.reduction import DEFAULT_METHOD, HYPER_REDUCED
from romflow.errors import InputError, SolutionError, suggestion
from romflow.rom.model import GaussNewton, ReducedModel
from romflow.rom.pivoting import pivoted_sample
from romflow.rom.quadrature import fit_weights, node_sums
from romflow.rom.sampling import greedy_sample
from romflow.rom.space import TrialSpace
from romflow.rom.training import Replay, default_sizes, random_directions
from romflow.rom.weighting import Weighting, gappy_columns, sampled_weighting, users_weighting
from romflow.stepping.march import step_count
from romflow.stepping.schemes import Scheme
from romflow.stepping.tables import find_scheme
from romflow.system import System

_SELF = MPI.COMM_SELF
_SAMPLERS = {"greedy": greedy_sample, "q-deim": pivoted_sample}


@dataclass(frozen=True, eq=False)
class Sample:
    """A hyper-reduced method, trained: pass it to `solve_reduced` as the method.

    Attributes:
        nodes: where the residual is evaluated, in ascending order.
        matrix: GNAT's (P Phi_r)^+, transposed to (nodes, variables, residual modes).
        weights: ECSW's, one for each node.
    """

    nodes: Ints
    matrix: Floats | None = None
    weights: Floats | None = None


def _choice(name: str, word: Any, choices: Any) -> str:
    if not isinstance(word, str) or word not in choices:
        raise InputError(f"{name} cannot be {word!r}: {suggestion(str(word), choices)}")
    return word


def train(
    system: System,
    basis: Basis,
    method: str = DEFAULT_METHOD,
    *,
    dt: float | None = None,
    sample_nodes: int | None = None,
    residual_modes: int | None = None,
    sampling: str = "greedy",
) -> Sample:
    """Choose the sample of "gnat", "collocation" or "ecsw" from residuals along the projected snapshots.

    `dt` should be near the reduced model's time step, and defaults to the snapshots' spacing. The other options are
    those of a case's `[hyper]` table.
    """
    space, (times, path) = space_of(system, basis), projection_of(basis).runs()[0]
    method, choose = _choice("method", method, HYPER_REDUCED), _SAMPLERS[_choice("sampling", sampling, _SAMPLERS)]
    sizes = {"residual_modes": residual_modes, "sample_nodes": sample_nodes}
    vectors, count = default_sizes(basis.size, *(None if n is None else whole(key, n) for key, n in sizes.items()))
    if vectors < basis.size or count * system.variables < vectors:
        raise InputError(f"{count} sample nodes and {vectors} residual modes cannot determine {basis.size} modes")
    dt = float(times[1]) if dt is None else positive("dt", dt)
    replay, steps = Replay(system, space, times, path), step_count(times[-1], dt)
    directions = {step: random_directions(step, steps, basis.size) for step in range(1, steps + 1)}
    groups = [
        replay.snapshots(step, dt, combinations) for step, combinations in directions.items() if len(combinations)
    ]
    if not (groups := [group for group in groups if np.isfinite(group).all()]):
        raise SolutionError("the system is not valid at any projected snapshot: keep more modes")
    snapshots = np.concatenate(groups)
    if method == "ecsw":
        products = np.concatenate([np.arange(len(group)) > 0 for group in groups])
        sums = node_sums(snapshots, np.linalg.norm(snapshots, axis=(1, 2)), products, count, 2**28 // system.rows)
        nodes, weights = fit_weights(sums, system.nodes, count, _SELF)
        return Sample(nodes, weights=weights)
    matrix = snapshots.reshape(len(snapshots), -1).T
    residual_basis = pod(matrix, _SELF, modes=vectors, quiet=residual_modes is None).basis.reshape(
        *space.origin.shape, -1
    )
    nodes = choose(residual_basis, system.nodes, count, _SELF)
    return Sample(nodes, gappy_columns(residual_basis[nodes]) if method == "gnat" else None)


def weighting_of(system: System, space: TrialSpace, method: str | Sample, weighting: Any) -> Weighting:
    if weighting is not None and method != "lspg":
        raise InputError("a weighting is for the method 'lspg' alone")
    if isinstance(method, Sample):
        sampled = sampled_weighting(system, method.nodes, method.matrix, method.weights, _SELF)
        return sampled.determining(space.modes[system.nodes[: system.rows]])
    if method in HYPER_REDUCED:
        raise InputError(f"'{method}' needs training: pass romflow.train(system, basis, '{method}') as the method")
    if _choice("method", method, ("galerkin", "lspg")) == "galerkin":
        return Weighting(_SELF, columns=space.modes)
    if weighting is None:
        return Weighting(_SELF, system.row_weights())
    return users_weighting(weighting, system.nodes, system.rows, space.scales, _SELF).determining(space.modes)


def solve_reduced(
    system: System,
    basis: Basis,
    method: str | Sample = "lspg",
    *,
    dt: float | str,
    end: float,
    scheme: str | Scheme = "bdf2",
    weighting: Any = None,
    conservative: bool = False,
    tolerance: float = 1e-6,
    jacobian_steps: int = 0,
) -> Trajectory:
    """Run "galerkin", "lspg" or a trained `Sample` from the basis's origin.

    Args:
        dt: the time step, or "auto" for that of `advise_time_step`.
        weighting: LSPG's constant matrix A, dense or sparse, or its diagonal. It acts on the flattened residual.
        conservative: whether LSPG keeps each variable's sum with the system's `balance_weights` in balance.
        tolerance: a stage is solved when the Gauss-Newton update is this fraction of the step's change.
        jacobian_steps: for how many stages J Phi is kept. With 0 every iteration has its own.
    """
    space, table = space_of(system, basis), find_scheme(scheme)
    if conservative and method != "lspg":
        raise InputError("conservative is for the method 'lspg' alone")
    if dt == "auto":
        dt = advise(projection_of(basis), basis.size, table, projection_of(basis).times[1]).dt
    if isinstance(method, Sample):
        if method.nodes.max() >= system.rows:
            raise InputError("the sample was trained on a larger system than this one")
        system = system.restrict(method.nodes)
    kept = 0 if jacobian_steps == 0 else whole("jacobian_steps", jacobian_steps)
    settings = GaussNewton(positive("tolerance", tolerance, 1.0), kept, conservative=conservative)
    model = ReducedModel(system, space.at(system.nodes), weighting_of(system, space, method, weighting), settings)

    def make(times: Floats, coordinates: Floats) -> Trajectory:
        return Trajectory(times, basis.states(coordinates), coordinates)

    return follow(model, table, np.zeros(basis.size), positive("dt", dt), end, make)
