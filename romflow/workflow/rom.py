"""The stage that runs a reduced model: on the whole mesh from the basis, or on a sample mesh from the trained model."""

import functools
import hashlib
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from romflow.arrays import Floats
from romflow.case.reduction import HYPER_REDUCED, Method
from romflow.errors import InputError
from romflow.parallel import on_root
from romflow.rom.parameters import Values
from romflow.stepping.march import Level
from romflow.store.models import load_description, load_model_pedigree
from romflow.store.segments import last_step, read_history
from romflow.store.spaces import Pedigree, load_pedigree
from romflow.workflow.online import Online, Stepping, extrapolation_warning, parameter_values
from romflow.workflow.records import Inputs, Summary, fingerprint, physics_of, probes_of, stored_inputs
from romflow.workflow.reduction import Reduction, on_sample_mesh, on_whole_mesh
from romflow.workflow.results import history_errors, with_statistics, write_surface
from romflow.workflow.running import Job, counted, raise_failure, run_job
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

_BASIS_TABLES = ("startup", "time", "snapshots", "pod")


class ReducedJob(Job):
    """Its snapshots are the reduced coordinates."""

    def __init__(self, space: Workspace, reduction: Reduction, stepping: Stepping) -> None:
        self._comm, self._online = space.comm, Online(reduction, space.case, stepping)
        self.columns = self._online.outputs.names
        self.facts = {"method": reduction.method, **reduction.facts, "modes": reduction.space.size}
        self.facts |= {"scheme": stepping.scheme} | ({} if space.case.time.steady else {"dt": stepping.dt})

    def first_state(self) -> Floats:
        return self._online.start

    def advance(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        return counted(self._online.levels(start, numbers), numbers, self._online.model.work)

    def measure(self, level: Level) -> Floats:
        return self._online.values

    def snapshots(self, level: Level) -> list[Floats]:
        return [level.past[0]]

    def finish(self, folder: Path, level: Level) -> None:
        write_surface(folder, self._online.outputs, self._online.observed_space.state(level.past[0]), self._comm)


def stored_basis(space: Workspace) -> tuple[Inputs, Pedigree]:
    """The inputs and the pedigree of the stored basis, which must fit the case."""
    if space.portable:
        raise InputError(f"{space.source} holds only hyper-reduced models: choose from {', '.join(HYPER_REDUCED)}")
    inputs, _ = space.earlier(space.basis_path.parent, "pod")
    space.warn_of_other_settings(space.basis_path.parent, _BASIS_TABLES)
    return inputs, on_root(space.comm, lambda: load_pedigree(space.basis_path))


def stored_model(space: Workspace, method: Method) -> tuple[Inputs, Pedigree]:
    """The same for a trained method. The mesh file and the basis are compared with it only if they are there."""
    path, case, domain = space.model_path, space.case, space.domain
    if not space.portable:
        space.earlier(path.parent, "train", same_physics=False)
        space.warn_of_other_settings(path.parent, (*_BASIS_TABLES, "hyper"))
    description = on_root(space.comm, lambda: load_description(path))
    inputs, summary = description["inputs"], description["summary"]

    def same_file() -> bool:
        if space.portable or (isinstance(case.mesh, Path) and not case.mesh.exists()):
            return True
        # The stamp spares reading a large mesh.
        return [] != domain.file_stamp() == summary["mesh_stamp"] or domain.file_hash() == summary["mesh_file"]

    mesh = inputs["physics"]["mesh"] if on_root(space.comm, same_file) else domain.facts.hash
    basis = on_root(space.comm, lambda: None if space.portable else stored_inputs(space.basis_path.parent))
    wanted = {"physics": physics_of(case, mesh, inputs.get("parameters", ())), "probes": probes_of(case)}
    wanted |= {"basis": fingerprint(basis) if basis else inputs["basis"]}
    space.require(path if space.portable else path.parent, "train", {key: inputs[key] for key in wanted}, wanted)
    if warning := check_warning(summary, method):
        log.warning("%s", warning)
    return sample_inputs(description, method), on_root(space.comm, lambda: load_model_pedigree(path))


def sample_inputs(description: Inputs, method: str) -> Inputs:
    """What one method of a trained model depends on: not the other methods, nor how many attempts it took."""
    inputs, result = description["inputs"], description["summary"]["methods"].get(method, {})
    hyper = {key: inputs["hyper"][key] for key in ("training", "dt")}
    return inputs | {"hyper": hyper | {key: result.get(key) for key in ("digest", "residual_modes")}}


def check_warning(summary: Summary, method: str) -> str | None:
    """From a training's summary: why a method's sample may not be good enough."""
    result = summary["methods"].get(method, {"passed": True})
    if "passed" not in result:
        return f"{method} has not been checked, since the training did not name it: add it to rom.methods and train"
    if result["passed"]:
        return None
    if result["error"] is None:
        return f"{method} blows up in the training's check"
    errors = f"{result['error']:.2%}, not {summary['tolerance']:.2%}"
    return f"{method} has a fluctuation error of {errors}, in the training's check"


def rom_folder(space: Workspace, name: str) -> Path:
    if not re.fullmatch(r"[^./\\\0][^/\\\0]*", name) or len(name.encode(errors="replace")) > 200:
        raise InputError(
            f"--name {name!r} cannot name a folder: it must not be empty or very long, start with a dot or hold a slash"
        )
    return space.out / "rom" / name


def basis_size(space: Workspace, pedigree: Pedigree) -> int:
    """The number of modes that the case's reduced models use."""
    modes, stored = space.case.rom.modes, pedigree.projection.coordinates.shape[1]
    if (modes or stored) > stored:
        raise InputError(
            f"{space.source}: rom.modes is {modes}, but only {stored} are stored: raise pod.modes or pod.energy"
        )
    if space.case.time.steady != (pedigree.projection.counts.max() == 1):
        raise InputError(
            f"{space.source}: time.scheme: a steady and an unsteady case cannot share a basis: train again"
        )
    return modes or stored


def weighting_inputs(space: Workspace, method: Method) -> Inputs:
    if method != "lspg" or not (path := space.case.rom.weighting):
        return {}
    return {"weighting": on_root(space.comm, lambda: hashlib.sha256(path.read_bytes()).hexdigest())}


def run_rom(space: Workspace, method: Method, name: str | None = None) -> Summary:
    """Run one reduced model into `rom/NAME`. A blow-up is reported in the summary."""
    case, folder, hyper = space.case, rom_folder(space, method if name is None else name), method in HYPER_REDUCED
    source, pedigree = stored_model(space, method) if hyper else stored_basis(space)
    modes, values = basis_size(space, pedigree), parameter_values(case, pedigree.family)
    stepping, warning = Stepping.of(case, method, pedigree, modes), extrapolation_warning(case, pedigree.family)
    if stepping.reason:
        log.info("%s: the time step is %g: %s", space.output.label(folder), stepping.dt, stepping.reason)
    if warning:
        log.warning("%s", warning)
    if method != "lspg" and (case.rom.conservative or case.rom.weighting):
        log.warning("rom.conservative and rom.weighting are for lspg alone: %s runs without them", method)

    inputs = {"physics": source["physics"], "probes": probes_of(case), "method": method, "fom": source["fom"]}
    inputs |= {"rom": stepping.inputs(case) | {"modes": modes}} | ({"parameters": values} if values else {})
    inputs |= {"basis": source["basis"], "model": fingerprint(source)} if hyper else {"basis": fingerprint(source)}
    inputs |= weighting_inputs(space, method)

    def make_job() -> Job:
        if hyper:
            return ReducedJob(space, on_sample_mesh(space.model_path, case, method, modes, space.comm), stepping)
        return ReducedJob(space, on_whole_mesh(space, method, modes), stepping)

    notes: Summary = {"parameters": values, "extrapolated": bool(warning)} if values else {}
    notes |= {"dt_reason": stepping.reason} if stepping.reason else {}
    amend = functools.partial(_amended, space, folder, inputs, notes)
    return run_job(space, folder, inputs, stepping.steps, make_job, amend=amend)


def source_run(space: Workspace, inputs: Inputs, values: Values) -> Path | None:
    """The stored full run at a point, if it is one that the basis of these `inputs` came from. On rank 0."""
    truth = space.at(values).out / "fom"
    if not space.output.inspecting:
        space.output.locks.use(truth)
    if space.case.time.steady or not (full := stored_inputs(truth)) or last_step(truth) < 0:
        return None
    if fingerprint(full) not in inputs["fom"].split("+") or full["probes"] != inputs["probes"]:
        log.warning("%s is not a run that the basis came from, or has other probes: it is not compared with", truth)
        return None
    return truth


def _amended(space: Workspace, folder: Path, inputs: Inputs, notes: Summary, old: Summary) -> Summary:
    """The errors follow the stored full run, which may have been continued since."""
    summary: Summary = {"indicator": None} | with_statistics(folder, old) | notes
    if truth := source_run(space, inputs, inputs.get("parameters", {})):
        true = read_history(truth)
        until = min(summary["time"], float(true["time"][-1]))
        summary |= {"errors": history_errors(read_history(folder), true), "errors_until": until}
    return summary


def run_one_rom(space: Workspace, name: str | None) -> None:
    """Run the first of the case's methods and report its outputs. Here a blow-up is an error."""
    if not space.case.rom.methods:
        raise InputError(f"{space.source}: rom.methods is empty: give --method")
    method = space.case.rom.methods[0]
    summary = run_rom(space, method, name)
    raise_failure(rom_folder(space, name or method), summary)
    for output, figures in summary["outputs"].items():
        words = [f"{key} {value:.6g}" for key, value in figures.items() if value is not None]
        errors = summary.get("errors", {}).get(output)
        if errors and None not in errors.values():
            measures = f"paper's error {errors['relative']:.3%}, fluctuation error {errors['fluctuation']:.2%}"
            words = [f"{measures} up to time {summary['errors_until']:g}"]
        log.info("%s: %s", output, ", ".join(words))
    log.info("error indicator: %.3g", summary["indicator"])
