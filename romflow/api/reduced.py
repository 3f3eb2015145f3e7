"""Galerkin, LSPG and the hyper-reduced models of a user's system, step by step."""

import dataclasses
import warnings
from typing import Any

from romflow.api.arguments import choice, optional_whole, positive, whole
from romflow.api.bases import Basis, as_basis, reduced_basis, snapshot_metadata
from romflow.api.family import OdeFamily
from romflow.api.ode import grouped
from romflow.api.trajectory import Trajectory
from romflow.errors import InputError, SolutionError
from romflow.rom.gauss_newton import GaussNewton, stall_warning
from romflow.rom.hyper import DEFAULT_METHOD, HYPER_REDUCTIONS
from romflow.rom.hyper.interface import SAMPLERS, Sample, checked_sample
from romflow.rom.offline.training import SampleSettings, choose_samples
from romflow.rom.online import OnlineRun, Outcome, Stepping, run_in_memory
from romflow.rom.reduced_basis import BasisMetadata
from romflow.rom.trial.atlas import Atlas
from romflow.rom.trial.interface import TrialMap
from romflow.rom.weighting import PROJECTIONS, users_weighting
from romflow.stepping.schemes import Scheme
from romflow.stepping.tables import find_scheme
from romflow.system import System


def sample_settings(residual_modes: Any, sample_nodes: Any, sampling: Any) -> SampleSettings:
    sizes = optional_whole("residual_modes", residual_modes), optional_whole("sample_nodes", sample_nodes)
    return SampleSettings(*sizes, choice("sampling", sampling, SAMPLERS))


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
    """Choose a hyper-reduced method's sample from residuals along the projected snapshots.

    It neither checks nor enlarges the sample; `train_model` does.

    Args:
        system: the one that the snapshots are of.
        basis: from `pod`.
        method: "ecsw", "gnat", "collocation", or a name given to `register_hyper_reduction`.
        dt: near the reduced model's time step. By default the snapshots' spacing.
        sample_nodes: by default four for every three residual modes.
        residual_modes: the size of the residual basis, by default three times the trial basis, and at least 60.
        sampling: how GNAT and collocation choose their nodes: "greedy" or "q-deim".

    Returns:
        The sample, to be passed to `solve_reduced` as its method.
    """
    basis = as_basis(system, basis)
    system = grouped(system, len(basis.scales))
    reduced, metadata = reduced_basis(system, basis), snapshot_metadata(basis)
    method, settings = (
        choice("method", method, HYPER_REDUCTIONS),
        sample_settings(residual_modes, sample_nodes, sampling),
    )
    settings.check(basis.size, system.variables)
    dt = metadata.spacing if dt is None else positive("dt", dt)
    family = OdeFamily(system, basis.origin.shape, system.rows)
    runs = family.training_snapshots(reduced, metadata, dt)
    return choose_samples(runs, [method], settings, basis.size, family.comm)[method]


def online_run(
    system: System, basis: Basis, method: str | Sample, weighting: Any, stepping: Stepping, restricted: bool = True
) -> OnlineRun:
    """From the basis's origin. Unless `restricted`, a sample's model keeps all the system's rows."""
    system = grouped(system, len(basis.scales))
    reduced = reduced_basis(system, basis)
    if weighting is not None and method != "lspg":
        raise InputError("a weighting is for the method 'lspg' alone")
    if isinstance(method, str) and method in HYPER_REDUCTIONS:
        raise InputError(f"'{method}' needs training: pass romflow.train(system, basis, '{method}') as the method")
    if not isinstance(method, Sample):
        choice("method", method, PROJECTIONS)
    elif (method := checked_sample(method, system.variables, "the sample")).nodes.max() >= system.rows:
        raise InputError("the sample was trained on a larger system than this one")
    family = OdeFamily(system, basis.origin.shape, system.rows)
    model = family.reduced(reduced, BasisMetadata.without_snapshots(basis.size), method)
    if weighting is not None:
        fixed = users_weighting(weighting, system.nodes, system.rows, system.variables, family.comm)
        model = dataclasses.replace(model, weighting=lambda *_: fixed)
    run = OnlineRun(model if restricted else dataclasses.replace(model, problem=family), {}, stepping)
    if weighting is not None or isinstance(method, Sample):
        tangent = run.trial.tangent(run.start)[: run.system.rows]
        run.weighting.check_rank(tangent @ run.trial.directions[0] if isinstance(run.trial, Atlas) else tangent)
    return run


def outcome_of(run: OnlineRun) -> Outcome:
    """It warns the caller of a public function if the iteration has stalled."""
    outcome = run_in_memory(run)
    if warning := stall_warning(run.work()):
        warnings.warn(warning, stacklevel=3)
    return outcome


def trajectory_of(basis: Basis, outcome: Outcome) -> Trajectory:
    """A failure is raised, with the steps before it as its `trajectory`."""
    trajectory = Trajectory(
        outcome.snapshot_times, basis.states(outcome.snapshots), outcome.snapshots, outcome.indicator
    )
    if outcome.failure:
        error = SolutionError(outcome.failure)
        error.trajectory = trajectory
        raise error
    return trajectory


def unsteady_stepping(basis: Basis, scheme: str | Scheme, dt: Any, end: Any, solver: GaussNewton) -> Stepping:
    table, end = find_scheme(scheme), positive("end", end)
    if dt == "auto":
        metadata = snapshot_metadata(basis)
        return Stepping.automatic(table, metadata.spacing, end, solver, metadata, basis.size)
    return Stepping.fixed(table, positive("dt", dt), end, solver)


def solve_reduced(
    system: System,
    basis: Basis | TrialMap,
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
    """Run a reduced model from zero coordinates, which is the basis's origin. It warns if an iteration stalls.

    Args:
        system: an `Ode`, or a `System` of your own.
        basis: a `Basis`, or a `TrialMap` with the Euclidean inner product.
        method: "galerkin", "lspg", or a `Sample` from `train`.
        dt: the time step, or "auto" for that of `advise_time_step`.
        end: the time to reach.
        scheme: an integrator's name, a `Multistep` or a `RungeKutta`.
        weighting: LSPG's constant matrix A, dense or sparse, or its diagonal. It acts on the flattened residual.
        conservative: whether LSPG keeps each variable's sum with the system's `balance_weights` in balance.
        tolerance: a stage is solved when the Gauss-Newton update is this fraction of the step's change.
        jacobian_steps: for how many stages J Phi is kept. With 0 every iteration has its own.

    Returns:
        The states and the coordinates at every step, and the error indicator.

    Raises:
        SolutionError: if a step fails. Its `trajectory` has the steps before.
    """
    basis = as_basis(system, basis)
    if conservative and method != "lspg":
        raise InputError("conservative is for the method 'lspg' alone")
    kept = 0 if jacobian_steps == 0 else whole("jacobian_steps", jacobian_steps)
    solver = GaussNewton(positive("tolerance", tolerance, 1.0), kept, conservative=conservative)
    run = online_run(system, basis, method, weighting, unsteady_stepping(basis, scheme, dt, end, solver))
    return trajectory_of(basis, outcome_of(run))
