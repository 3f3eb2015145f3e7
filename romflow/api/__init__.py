"""The Python API. It works on one process, and keeps its results in memory."""

from romflow.analysis.bounds import Bounds
from romflow.api.analysis import advise_time_step, error_bounds, estimate_lipschitz, lspg_test_basis, verify_time_step
from romflow.api.bases import Basis, pod
from romflow.api.ode import Ode
from romflow.api.reduced import Sample, solve_reduced, train
from romflow.api.trained import Prediction, TrainedModel, load_model
from romflow.api.trajectory import Trajectory, solve
from romflow.stepping.schemes import Multistep, RungeKutta
from romflow.system import System

__all__ = [
    "Basis",
    "Bounds",
    "Multistep",
    "Ode",
    "Prediction",
    "RungeKutta",
    "Sample",
    "System",
    "TrainedModel",
    "Trajectory",
    "advise_time_step",
    "error_bounds",
    "estimate_lipschitz",
    "load_model",
    "lspg_test_basis",
    "pod",
    "solve",
    "solve_reduced",
    "train",
    "verify_time_step",
]
