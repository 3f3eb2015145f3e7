"""How well a hyper-reduced model does on what it was trained for."""

import functools
import logging
import math
from pathlib import Path

import numpy as np

from romflow.analysis.errors import signal_errors
from romflow.case.reduction import Method
from romflow.errors import SolutionError
from romflow.parallel import on_root
from romflow.store.segments import read_history
from romflow.workflow.online import Online, Stepping, run_in_memory
from romflow.workflow.records import Inputs
from romflow.workflow.reduction import Reduction, on_sample_mesh
from romflow.workflow.rom import source_run
from romflow.workflow.training_run import steady_points, training_folders, training_space
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")


def _online(space: Workspace, reduction: Reduction, values: dict[str, float], end: float) -> Online:
    space.output.begin(space.model_path.parent)
    case = training_space(space, values, end).case
    return Online(reduction, case, Stepping.of(case, reduction.method, reduction.pedigree, reduction.space.size))


def _steady_error(space: Workspace, reduction: Reduction) -> float:
    """Of all outputs together, against LSPG on the whole mesh between the training points."""
    true = on_root(space.comm, lambda: read_history(training_folders(space, reduction.pedigree)[0]))
    truth, ours = np.transpose(list(true.values()))[1:, 1:], []
    if not (solved := np.isfinite(truth).all(axis=1)).any():
        raise SolutionError("LSPG finds no steady state between the training points: bring those closer together")
    for values in np.array(steady_points(reduction.pedigree.family))[solved]:
        if run_in_memory(online := _online(space, reduction, values, 0.0)).failure:
            return math.inf
        ours.append(online.values)
    miss, spread = np.linalg.norm(ours - truth[solved]), np.linalg.norm(truth[solved] - truth[solved].mean(axis=0))
    return float(miss / spread) if spread else 0.0


def _unsteady_error(space: Workspace, reduction: Reduction, inputs: Inputs) -> float:
    """The worst at any probe, or of `cd` without one, over the training runs."""
    pedigree, errors = reduction.pedigree, []
    for values, (times, path) in zip(pedigree.family.values, pedigree.projection.runs(), strict=True):
        ours, _, failure = run_in_memory(online := _online(space, reduction, values, times[-1]))
        if failure:
            return math.inf
        if source := on_root(space.comm, functools.partial(source_run, space, inputs, values)):
            true = on_root(space.comm, functools.partial(read_history, source))
        else:
            log.warning("the full run is gone, so the check compares with its snapshots as the basis holds them")
            true = dict(zip(ours, [times, *np.transpose([online.measure(y) for y in path])], strict=True))
        errors += [
            signal_errors(ours["time"], ours[n], true["time"], true[n]).fluctuation for n in space.case.probes or ["cd"]
        ]
    # An output that does not change has no relative error.
    return max((error for error in errors if not math.isnan(error)), default=0.0)


def training_error(space: Workspace, path: Path, method: Method, inputs: Inputs) -> float:
    """The fluctuation error of a method in the model's file at `path`; infinite if it blows up."""
    reduction = on_sample_mesh(path, space.case, method, None, space.comm)
    return _steady_error(space, reduction) if space.case.time.steady else _unsteady_error(space, reduction, inputs)
