"""Every stage that a case names, one after another."""

import logging

from romflow.errors import SolutionError
from romflow.parallel import on_root
from romflow.workflow.case import HYPER_REDUCED
from romflow.workflow.comparison import compare
from romflow.workflow.fom import run_fom
from romflow.workflow.pod import require_unsteady, run_pod
from romflow.workflow.rom import run_rom
from romflow.workflow.train import run_train
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")


def run_all(space: Workspace) -> None:
    """A reduced model that blows up is a result: it is recorded, and the others still run."""
    case = space.case
    if case.wants_basis:
        require_unsteady(space)
    full = run_fom(space)
    if case.wants_basis:
        run_pod(space)
    methods = case.methods
    if case.wants_training:
        try:
            run_train(space)
        except SolutionError as error:
            log.warning("no hyper-reduced model could be trained: %s", error)
            methods = tuple(method for method in methods if method not in HYPER_REDUCED)
    reduced = {}
    for method in methods:
        reduced[str(method)] = summary = run_rom(space, method)
        if summary["status"] == "failed":
            log.warning("%s failed %s", method, summary["message"])
    if reduced:
        on_root(space.comm, lambda: compare(space.out, next(iter(case.probes), "cd"), full, reduced))
