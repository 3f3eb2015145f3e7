"""Running a reduced model: on the whole mesh from the basis, or on the sample mesh from the trained model."""

import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from romflow.analysis.errors import signal_errors
from romflow.arrays import Floats
from romflow.errors import InputError
from romflow.flow.outputs import Outputs, output_submesh
from romflow.flow.system import FlowSystem
from romflow.parallel import even_share, on_root, together, total
from romflow.rom.model import GaussNewton, ReducedModel
from romflow.rom.space import TrialSpace
from romflow.rom.weighting import by_matrix, identity
from romflow.stepping.march import Level, failure_at, march, step_count
from romflow.stepping.schemes import SCHEMES
from romflow.store.files import write_json
from romflow.store.segments import last_step, read_history
from romflow.store.spaces import load_basis, load_hyper_model, load_hyper_space
from romflow.workflow.case import HYPER_REDUCED, Case, Method
from romflow.workflow.pod import basis_path, require_unsteady
from romflow.workflow.records import Inputs, fingerprint, stored_inputs
from romflow.workflow.running import Job, Summary, raise_failure, run_job
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

_BASIS_TABLES = ("startup", "time", "snapshots", "pod")


class Parts(NamedTuple):
    """One rank's share of a reduced model."""

    system: FlowSystem
    space: TrialSpace  #: at the system's nodes
    weights: Floats | None  #: the columns of the weighting matrix, unless that is the identity
    row_weights: Floats | float
    outputs: Outputs
    output_space: TrialSpace
    facts: Summary


class Stepping(NamedTuple):
    scheme: str
    dt: float
    steps: int
    solver: GaussNewton

    @classmethod
    def of(cls, case: Case, method: Method, dt: float | None, end: float | None) -> "Stepping":
        """The case's settings for a method. `dt` and `end` default to the full model's."""
        dt, end, rom = dt or case.time.dt, end or case.time.end, case.rom
        assert dt and end
        kept = (1 if method == "lspg" else 8) if rom.jacobian_steps is None else rom.jacobian_steps
        return cls(rom.scheme or case.time.scheme, dt, step_count(end, dt), GaussNewton(rom.tolerance, kept))

    @property
    def inputs(self) -> Inputs:
        solver = self.solver
        return {
            "scheme": self.scheme,
            "dt": self.dt,
            "tolerance": solver.tolerance,
            "jacobian_steps": solver.jacobian_steps,
        }


def model_path(space: Workspace) -> Path:
    return space.out / "train" / "model" / "model.h5"


def whole_mesh_parts(space: Workspace, method: Method, modes: int) -> Parts:
    problem, subdomain, probes = space.problem(), space.subdomain, space.mesh_facts.probes
    system = FlowSystem(problem, subdomain)
    outputs = Outputs(problem, output_submesh(problem, subdomain, probes), probes)
    with together(space.comm):
        trial, output_space = (load_basis(basis_path(space), nodes, modes) for nodes in (system.nodes, outputs.nodes))
    facts = {"nodes": space.mesh_facts.nodes}
    if method == "galerkin":
        return Parts(system, trial, trial.modes[: system.rows], 1.0, outputs, output_space, facts)
    return Parts(system, trial, None, system.row_weights(), outputs, output_space, facts)


def _sample_mesh_parts(space: Workspace, method: Method, modes: int) -> Parts:
    comm, path = space.comm, model_path(space)
    with together(comm):
        model = load_hyper_model(path)
        problem = space.problem(model.sample_mesh.mesh.dimension)
        # The stored order keeps neighbours together, so consecutive rows share most of their layers.
        sample_rows, output_rows = (np.array(even_share(comm, mesh.rows), dtype=int) for mesh in model[:2])
        system = FlowSystem(problem, model.sample_mesh.extract(sample_rows))
        outputs = Outputs(problem, model.output_mesh.extract(output_rows), model.probes)
        trial, output_space = (load_hyper_space(path, nodes, modes) for nodes in (system.nodes, outputs.nodes))
    weights = model.gappy_columns[sample_rows] if method == "gnat" else None
    facts = {"nodes": len(model.sample_mesh.nodes), "sample_nodes": model.sample_mesh.rows}
    return Parts(system, trial, weights, system.row_weights(), outputs, output_space, facts)


class ReducedJob(Job):
    """Its snapshots are the reduced coordinates."""

    def __init__(self, space: Workspace, parts: Parts, stepping: Stepping, facts: Summary) -> None:
        self._comm, self._stepping = space.comm, stepping
        self._outputs, self._output_space = parts.outputs, parts.output_space
        weighting = (
            identity if parts.weights is None else by_matrix(parts.weights, space.comm, stepping.solver.precision)
        )
        self._model = ReducedModel(parts.system, parts.space, weighting, stepping.solver, space.comm, parts.row_weights)
        self.columns = parts.outputs.names
        self.facts = facts | parts.facts | {"modes": parts.space.size, "scheme": stepping.scheme, "dt": stepping.dt}
        self._model.warm_up()
        self._values = self._measure(self.first_state())

    def first_state(self) -> Floats:
        return np.zeros(self._output_space.size)

    def _measure(self, coordinates: Floats) -> Floats:
        return total(self._comm, self._outputs.measure(self._output_space.state(coordinates)))

    def advance(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        model, stepping = self._model, self._stepping
        model.iterations, model.jacobians = (
            int(numbers.get(key, 0)) for key in ("gauss_newton_iterations", "jacobians")
        )
        for level in march(model, SCHEMES[stepping.scheme], stepping.dt, start, stepping.steps):
            self._values = self._measure(level.past[0])
            # A sample mesh need not hold the walls and probes, so a blow-up may show there first.
            if not (np.isfinite(self._values).all() and (self._values[:-2] > 0.0).all()):
                raise failure_at(level.step, level.time, "negative pressure at a probe, or no finite force")
            numbers.update(gauss_newton_iterations=model.iterations, jacobians=model.jacobians)
            yield level

    def measure(self, level: Level) -> Floats:
        return self._values

    def snapshots(self, level: Level) -> list[Floats]:
        return [level.past[0]]


def history_errors(folder: Path, truth: Path) -> dict[str, dict[str, float | None]]:
    """Both error measures of each output of the run in `folder`, over the time that it shares with `truth`."""
    ours, theirs = read_history(folder), read_history(truth)
    return {
        name: {measure: value if math.isfinite(value) else None for measure, value in errors._asdict().items()}
        for name in ours
        if name != "time" and name in theirs
        for errors in [signal_errors(ours["time"], ours[name], theirs["time"], theirs[name])]
    }


def stored_basis(space: Workspace) -> tuple[Inputs, int]:
    """The inputs and the size of the stored basis, which must fit the case."""
    folder = basis_path(space).parent
    inputs, summary = space.earlier(folder, "pod", space.physics())
    space.warn_of_other_settings(folder, _BASIS_TABLES)
    return inputs, summary["modes"]


def _stored_model(space: Workspace) -> tuple[Inputs, int]:
    """The same for the trained model. The mesh file and the basis are compared with it only if they are there."""
    folder, case = model_path(space).parent, space.case
    inputs, summary = space.earlier(folder, "train", None)
    same_file = on_root(space.comm, lambda: not case.mesh.exists() or space.mesh_file_hash() == summary["mesh_file"])
    basis = on_root(space.comm, lambda: stored_inputs(basis_path(space).parent))
    wanted = {
        "physics": space.physics(inputs["physics"]["mesh"] if same_file else None),
        "probes": space.probes,
        "basis": fingerprint(basis) if basis else inputs["basis"],
    }
    space.require(folder, "train", {key: inputs[key] for key in wanted}, wanted)
    space.warn_of_other_settings(folder, (*_BASIS_TABLES, "hyper"))
    return inputs, summary["modes"]


def rom_folder(space: Workspace, name: str) -> Path:
    if not re.fullmatch(r"[^./\\\0][^/\\\0]{0,99}", name):
        raise InputError(
            f"--name {name!r} cannot name a folder: it must not be empty, start with a dot or hold a slash"
        )
    return space.out / "rom" / name


def run_rom(space: Workspace, method: Method, name: str | None = None) -> Summary:
    """Run one reduced model into `rom/NAME`. A blow-up is reported in the summary."""
    require_unsteady(space)
    case, folder = space.case, rom_folder(space, method if name is None else name)
    source, stored_modes = (_stored_model if method in HYPER_REDUCED else stored_basis)(space)
    modes = case.rom.modes or stored_modes
    if modes > stored_modes:
        raise InputError(
            f"{space.source}: rom.modes is {modes}, but only {stored_modes} are stored: raise pod.modes or pod.energy"
        )
    stepping = Stepping.of(case, method, case.rom.dt, case.rom.end)
    probes = space.probes
    inputs = {
        "physics": source["physics"],
        "probes": probes,
        "method": method,
        "rom": stepping.inputs | {"modes": modes},
    }
    inputs |= {"fom": source["fom"], "basis": source["basis"] if method in HYPER_REDUCED else fingerprint(source)}
    inputs |= {"model": fingerprint(source)} if method in HYPER_REDUCED else {}

    make_parts = _sample_mesh_parts if method in HYPER_REDUCED else whole_mesh_parts

    def make_job() -> Job:
        return ReducedJob(space, make_parts(space, method, modes), stepping, {"method": method})

    summary = run_job(space, folder, inputs, stepping.steps, make_job)
    return on_root(space.comm, lambda: _with_errors(folder, summary, inputs, space.out / "fom"))


def _with_errors(folder: Path, summary: Summary, inputs: Inputs, truth: Path) -> Summary:
    """Bring the summary's errors up to date with the stored full run, which may have been continued since."""
    full = stored_inputs(truth)
    if full is None or last_step(truth) < 0:
        return summary
    if fingerprint(full) != inputs["fom"] or full["probes"] != inputs["probes"]:
        log.warning("%s is not the run that the basis came from, or has other probes: no errors are computed", truth)
        return summary
    until = min(summary["time"], float(read_history(truth)["time"][-1]))
    updated = summary | {"errors": history_errors(folder, truth), "errors_until": until}
    if updated != summary:
        write_json(folder / "summary.json", updated)
    return updated


def run_one_rom(space: Workspace, name: str | None) -> None:
    """Run the first of the case's methods and report its errors. Here a blow-up is an error."""
    if not space.case.rom.methods:
        raise InputError(f"{space.source}: rom.methods is empty: give --method")
    method = space.case.rom.methods[0]
    summary = run_rom(space, method, name)
    raise_failure(rom_folder(space, name or method), summary)
    for output, errors in summary.get("errors", {}).items():
        if None not in errors.values():
            measures = f"paper's error {errors['relative']:.3%}, fluctuation error {errors['fluctuation']:.2%}"
            log.info("%s up to time %g: %s", output, summary["errors_until"], measures)
