"""The stage that trains the hyper-reduced models, checks them, enlarges their samples, and writes the model's file."""

import functools
import json
import logging
import math
import time
from pathlib import Path

import numpy as np

from romflow.analysis.errors import signal_errors
from romflow.case.loading import case_text
from romflow.case.reduction import HYPER_REDUCED, Method
from romflow.errors import InputError, SolutionError
from romflow.flow.outputs import output_submesh
from romflow.parallel import on_root, together
from romflow.rom.training import default_sizes
from romflow.store.files import write_json
from romflow.store.models import Observer, Sample, save_model
from romflow.store.segments import Snapshots, read_history
from romflow.store.spaces import Pedigree
from romflow.workflow.online import Online, Stepping, run_in_memory
from romflow.workflow.records import Inputs, Summary, stored_inputs, versions
from romflow.workflow.reduction import on_sample_mesh
from romflow.workflow.results import finite
from romflow.workflow.rom import basis_size, stored_basis
from romflow.workflow.samples import choose_samples
from romflow.workflow.training_run import run_training, steady_points, training_folders, training_space
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

_DEFAULT_TOLERANCE, _DEFAULT_STEADY_TOLERANCE = 0.1, 0.01
# Each attempt has so many times the sample nodes, and the residual modes, of the one before.
_MORE_NODES, _MORE_RESIDUAL_MODES = 1.6, 1.4


def sample_sizes(space: Workspace, modes: int, variables: int) -> tuple[int, int]:
    """The first attempt's numbers of residual modes and of sample nodes, which must determine the reduced problem."""
    hyper = space.case.hyper
    residual_modes, sample_nodes = default_sizes(modes, hyper.residual_modes, hyper.sample_nodes)
    if residual_modes < modes:
        raise InputError(f"{space.source}: hyper.residual_modes must be at least the {modes} modes of the basis")
    if sample_nodes * variables < residual_modes:
        raise InputError(
            f"{space.source}: {sample_nodes} sample nodes cannot determine {residual_modes} residual modes: "
            f"hyper.sample_nodes must be at least {-(-residual_modes // variables)}"
        )
    return residual_modes, sample_nodes


def _check(space: Workspace, path: Path, method: Method, pedigree: Pedigree) -> float:
    """The model's worst fluctuation error at a probe over its training runs; infinite if it blows up.

    Without probes it is that of `cd`. All outputs of a steady model are compared with LSPG's on the whole mesh.
    """
    case, steady, runs = space.case, space.case.time.steady, pedigree.projection.runs()
    reduction = on_sample_mesh(path, case, method, None, space.comm)
    points = steady_points(pedigree.family) if steady else pedigree.family.values
    histories = []
    for run, values in enumerate(points):
        space.output.begin(path.parent)
        point = training_space(space, values, 0.0 if steady else runs[run][0][-1]).case
        outcome = run_in_memory(Online(reduction, point, Stepping.of(point, method, pedigree, reduction.space.size)))
        if outcome.failure:
            return math.inf
        histories.append(outcome.history)

    if steady:
        true = on_root(space.comm, lambda: read_history(training_folders(space, pedigree)[0]))
        names = [name for name in true if name != "time"]
        truth = np.transpose([true[name][1:] for name in names])
        ours, solved = np.array([[h[name][-1] for name in names] for h in histories]), np.isfinite(truth).all(axis=1)
        spread = np.linalg.norm(truth[solved] - truth[solved].mean(axis=0)) if solved.any() else 0.0
        return float(np.linalg.norm((ours - truth)[solved]) / spread) if spread else 0.0
    errors = []
    for values, history in zip(points, histories, strict=True):
        true = on_root(space.comm, functools.partial(read_history, space.at(values).out / "fom"))
        names = [name for name in case.probes if name in true] or ["cd"] * bool(true)
        errors += [
            signal_errors(history["time"], history[name], true["time"], true[name]).fluctuation for name in names
        ]
    return max((error for error in errors if not math.isnan(error)), default=0.0)


class _Trainer:
    """Holds each method's best sample so far, on rank 0, and the outcome of every attempt."""

    def __init__(self, space: Workspace, pedigree: Pedigree, checked: list[Method], tolerance: float) -> None:
        self._space, self._pedigree, self._checked, self._tolerance = space, pedigree, checked, tolerance
        self._runs = on_root(space.comm, lambda: [Snapshots(folder) for folder in training_folders(space, pedigree)])
        if not any(len(run.times) for run in self._runs):
            raise SolutionError("every projected snapshot has negative pressure somewhere: keep more modes in [pod]")
        problem, probes = space.problem(), space.domain.facts.probes
        self._observer = on_root(
            space.comm, lambda: Observer(output_submesh(problem, space.domain.whole(), probes), probes)
        )
        self._best: dict[str, Sample] = {}
        self.results: dict[str, Summary] = {}
        self.attempts: list[Summary] = []

    def save(self, path: Path, samples: dict[str, Sample] | None, description: Inputs) -> None:
        with together(self._space.comm):
            if self._space.comm.rank == 0:
                save_model(path, self._space.basis_path, samples or self._best, self._observer, description)

    def attempt(self, methods: list[Method], residual_modes: int, count: int) -> list[Method]:
        """Returns the methods that need a larger sample."""
        space, trial, failing = self._space, self._space.model_path.with_name(".trial.h5"), []
        samples = choose_samples(space, self._runs, methods, residual_modes, count)
        results = space.comm.bcast({method: _sizes_of(sample) for method, sample in samples.items()})
        self.save(trial, samples, {})
        for method in methods:
            result, error = results[method], math.inf
            if method in self._checked:
                error = _check(space, trial, method, self._pedigree)
                result |= {"error": finite(error), "passed": math.isfinite(error) and error <= self._tolerance}
                outcome = f"has a fluctuation error of {error:.2%}" if math.isfinite(error) else "blows up"
                log.info("train: %s on %d sample nodes %s", method, result["sample_nodes"], outcome)
                self.attempts.append({"method": method} | result)
                failing += [] if result["passed"] else [method]
            if (best := self.results.get(method, {}).get("error")) is None or error < best:
                self.results[method] = result
                self._best |= {method: samples[method]} if samples else {}
        on_root(space.comm, trial.unlink)
        return failing


def _sizes_of(sample: Sample) -> Summary:
    sizes = {"sample_nodes": sample.mesh.rows, "sample_mesh_nodes": len(sample.mesh.nodes)}
    return sizes | ({} if sample.columns is None else {"residual_modes": sample.columns.shape[2]})


def _trainable(training: str) -> list[Method]:
    """The best comes last. ECSW is fitted to products with J Phi, which the paper's recipe does not keep."""
    return [method for method in HYPER_REDUCED if method != "ecsw" or training != "lspg-residuals"]


def _train(space: Workspace, inputs: Inputs, pedigree: Pedigree, modes: int) -> Summary:
    hyper, nodes, start = inputs["hyper"], space.domain.facts.nodes, time.perf_counter()
    trainer = _Trainer(space, pedigree, hyper["checked"], hyper["tolerance"] or math.inf)
    methods = _trainable(hyper["training"])
    for attempt in range(hyper["attempts"]):
        count = min(round(hyper["sample_nodes"] * _MORE_NODES**attempt), nodes)
        residual_modes = space.case.hyper.residual_modes or round(
            hyper["residual_modes"] * _MORE_RESIDUAL_MODES**attempt
        )
        methods = trainer.attempt(methods, residual_modes, count)
        if not methods or count == nodes:
            break
    summary = {"status": "completed", "modes": modes, "nodes": nodes, "ranks": space.comm.size}
    summary |= {"methods": trainer.results, "tolerance": hyper["tolerance"], "attempts": trainer.attempts}
    summary |= on_root(
        space.comm, lambda: {"mesh_file": space.domain.file_hash(), "mesh_stamp": space.domain.file_stamp()}
    )
    summary |= {"seconds": time.perf_counter() - start}
    case = json.loads(case_text(space.case))
    trainer.save(space.model_path, None, {"case": case, "inputs": inputs, "summary": summary, "versions": versions()})
    on_root(space.comm, lambda: write_json(space.model_path.with_name("summary.json"), summary))
    log.info("train: the model is in %s (%.1f s)", space.model_path, summary["seconds"])
    return summary


def run_train(space: Workspace, strict: bool = False) -> Summary:
    """A model that fails its check is kept, with a warning.

    If `strict`, it is an error when the model blows up or misses a tolerance that the case states.
    """
    case, hyper, folder = space.case, space.case.hyper, space.model_path.parent
    basis, pedigree = stored_basis(space)
    basis_size(space, pedigree)
    modes = pedigree.projection.coordinates.shape[1]
    residual_modes, sample_nodes = sample_sizes(space, modes, space.problem().equations.unknowns)
    inputs = run_training(space, basis, pedigree)

    # Naming fewer methods than an earlier command did is no reason to train again.
    earlier = on_root(space.comm, lambda: stored_inputs(folder) or {}).get("hyper", {}).get("checked", [])
    usable = _trainable(hyper.training)
    named = {*case.rom.methods, *case.sweep.methods} & set(usable) or {usable[-1]}
    usual = None if hyper.sample_nodes else _DEFAULT_STEADY_TOLERANCE if case.time.steady else _DEFAULT_TOLERANCE
    inputs["hyper"] |= {"residual_modes": residual_modes, "sample_nodes": sample_nodes, "sampling": hyper.sampling}
    inputs["hyper"] |= {"tolerance": hyper.tolerance or usual, "attempts": hyper.attempts}
    inputs["hyper"] |= {"checked": earlier if named <= set(earlier) else sorted(named)}
    with space.stage(folder, inputs) as summary:
        if summary and on_root(space.comm, space.model_path.exists):
            space.output.reusing(folder)
        else:
            space.output.begin(folder)
            summary = _train(space, inputs, pedigree, modes)

    for method in sorted(named):
        if not (result := summary["methods"][method])["passed"]:
            blown, error = result["error"] is None, result["error"]
            outcome = (
                "blows up" if blown else f"has a fluctuation error of {error:.2%}, not {summary['tolerance']:.2%},"
            )
            message = (
                f"{method} {outcome} in its check, with the best of hyper.attempts = {hyper.attempts} samples, which "
                f"is kept in {space.model_path}: raise that limit, or change the number of modes or hyper.dt"
            )
            if strict and (blown or hyper.tolerance):
                raise SolutionError(message)
            log.warning("%s", message)
    return summary
