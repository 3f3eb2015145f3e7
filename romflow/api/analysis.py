"""The paper's analysis, for a user's system."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from romflow.analysis import lipschitz as estimates
from romflow.analysis.bounds import Bounds, evaluate_bounds
from romflow.analysis.convergence import Verification, verify
from romflow.analysis.time_step import TimeStepAdvice, advise
from romflow.api.arguments import positive, scales_of, state_of
from romflow.api.bases import Basis, projection_of, space_of
from romflow.api.reduced import Sample, weighting_of
from romflow.api.trajectory import Trajectory
from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.rom.projector import Projector
from romflow.stepping.march import step_count
from romflow.stepping.schemes import Multistep, Scheme
from romflow.stepping.tables import find_scheme
from romflow.system import System

_MOST_STATES = 20


def advise_time_step(basis: Basis, scheme: str | Scheme = "bdf2") -> TimeStepAdvice:
    """The step `dt` that suits a basis from `pod`, and the `reason` in words."""
    return advise(projection_of(basis), basis.size, find_scheme(scheme), projection_of(basis).times[1])


def verify_time_step(runs: Sequence[Trajectory]) -> list[Verification]:
    """The observed order and Richardson's extrapolation, for each three consecutive steps of three or more runs.

    An entry has the finest of its steps `dt`, the `order`, that run's estimated `error` relative to its fluctuation,
    and the extrapolated state `limit` at the last `time` that the three share. They are NaN where the runs do not
    converge.
    """
    by_step = {float(run.times[1] - run.times[0]): (run.times, run.states) for run in runs if len(run.times) > 1}
    if len(by_step) < 3:
        raise InputError("verifying the time step takes runs with at least three different steps")
    return verify(by_step)


def estimate_lipschitz(system: System, run: Trajectory, scales: Any = 1.0) -> float:
    """The largest norm of df/dx at up to 20 states of a run, in variables divided by `scales`.

    The true constant is no smaller, and may be larger away from those states.
    """
    chosen = np.unique(np.linspace(0, len(run.times) - 1, _MOST_STATES).astype(int))
    states = ((state_of(system, "a state", run.states[k]), float(run.times[k])) for k in chosen)
    return estimates.estimate_lipschitz(system, states, scales_of(system, scales), MPI.COMM_SELF)


def error_bounds(
    system: System,
    basis: Basis,
    method: str | Sample = "lspg",
    *,
    dt: float,
    end: float,
    lipschitz: float,
    scheme: str | Scheme = "bdf2",
    weighting: Any = None,
) -> Bounds:
    """Run a reduced model and the full one side by side, and evaluate every bound whose conditions hold.

    `lipschitz` is the constant of f in the basis's scaled variables, in which the errors are measured too.
    """
    space, dt = space_of(system, basis), positive("dt", dt)
    steps, kappa = step_count(positive("end", end), dt), positive("lipschitz", lipschitz)
    return evaluate_bounds(
        system, space, weighting_of(system, space, method, weighting), find_scheme(scheme), dt, steps, kappa
    )


def lspg_test_basis(
    system: System,
    basis: Basis,
    state: Any,
    time: float,
    *,
    dt: float,
    scheme: str | Scheme = "bdf2",
    weighting: Any = None,
) -> Floats:
    """(unknowns, modes) Psi = A^T A (I - dt * beta * df/dx) Phi, where beta is the scheme's implicit coefficient.

    LSPG is the scheme applied to the ODE Psi^T (dx/dt - f(x, t)) = 0 in the basis. That holds for backward differences,
    explicit schemes, Runge-Kutta schemes with one stage or one value on the diagonal, and for linear f also for other
    multistep schemes.
    """
    space, table = space_of(system, basis), find_scheme(scheme)
    if not isinstance(table, Multistep) and (table.coupled or np.ptp(table.a.diagonal()) > 0.0):
        raise InputError(
            "with this Runge-Kutta table LSPG has no time-continuous form: its stages differ in test basis"
        )
    weight = positive("dt", dt) * (table.beta[0] if isinstance(table, Multistep) else table.a[0, 0])
    matrix = weighting_of(system, space, "lspg", weighting)
    scaled = Projector(system, space, matrix, state_of(system, "state", state), time, weight).test_basis
    return (scaled / space.scales[:, None]).reshape(-1, basis.size)
