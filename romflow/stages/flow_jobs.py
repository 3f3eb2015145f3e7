"""The full model's runs as jobs that can be checkpointed: what all share, and the unsteady one."""

from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

from romflow.arrays import Floats, Ints, positions
from romflow.flow.doubts import found_doubts, largest_mach
from romflow.flow.outputs import Outputs, output_submesh
from romflow.flow.periodic_system import flow_system
from romflow.flow.settings import Problem
from romflow.parallel import allreduce, collective_errors, on_root
from romflow.pipeline.runs import Job, counted
from romflow.results.surface import write_surface
from romflow.solvers.full_model import FullModel
from romflow.solvers.newton import Newton
from romflow.stages.records import SnapshotInputs
from romflow.stages.workspace import Workspace
from romflow.stepping.march import Level, march
from romflow.stepping.schemes import RungeKutta
from romflow.store.snapshots import SnapshotForm

#: Gives the state at some rows with which a run begins, or None for the free stream. It is collective.
FirstState = Callable[[Ints], Floats | None]


class FlowJob(Job):
    """A run of the full model, with ILU of some `fill`."""

    def __init__(
        self, workspace: Workspace, problem: Problem, first: FirstState, steps: int, fill: float = 1.0
    ) -> None:
        self._workspace, self._comm = workspace, workspace.comm
        self._first, self._steps, self._fill = first, steps, fill
        self._set_up(problem)
        self.rows: Ints = self._system.nodes[: self._system.rows]
        self.snapshot_rows = self.rows
        self.columns = self._outputs.names
        self.facts = {"nodes": workspace.domain.facts.nodes, "variables": problem.variable_names}

    def _set_up(self, problem: Problem) -> None:
        workspace = self._workspace
        subdomain, probes = workspace.domain.subdomain, workspace.domain.facts.probes
        with collective_errors(self._comm):
            self._system = system = flow_system(problem, subdomain)
        self._newton = Newton(system, workspace.comm, workspace.case.solver.petsc_options, self._fill)
        self._outputs = Outputs(problem, output_submesh(problem, subdomain, probes), probes)
        self._output_nodes = positions(system.nodes, self._outputs.nodes)
        state = self._newton.halo.extend(system.free_stream_state()).copy()
        self._outputs.measure(state[self._output_nodes])
        self._newton.warm_up(state)

    def first_state(self) -> Floats:
        return self._system.free_stream_state() if (state := self._first(self.rows)) is None else state

    def _at_outputs(self, level: Level) -> Floats:
        return self._newton.halo.extend(level.past[0]).take(self._output_nodes, axis=0)

    def measure(self, level: Level) -> Floats:
        return allreduce(self._comm, self._outputs.measure(self._at_outputs(level)))

    def finish(self, folder: Path, level: Level) -> None:
        comm, problem = self._comm, self._system.problem
        surface = write_surface(folder, self._outputs, self._at_outputs(level), comm)
        flows = self._system.mass_flows(self._newton.halo.extend(level.past[0]))
        mach = comm.allreduce(largest_mach(problem, level.past[0]), MPI.MAX)
        self.facts["mass_flow"] = {marker: comm.allreduce(flow) for marker, flow in flows.items()}
        if doubts := on_root(comm, lambda: list(found_doubts(problem, mach, surface))):
            self.facts["warnings"] = doubts


class UnsteadyJob(FlowJob):
    def __init__(
        self, workspace: Workspace, first: FirstState, scheme: str, steps: int, dt: float, stored: SnapshotInputs
    ) -> None:
        super().__init__(workspace, workspace.problem(), first, steps)
        time = workspace.case.time
        self._scheme, self._dt, self._every = workspace.case.scheme(scheme), dt, stored.every
        groups = self._system.problem.variable_groups
        self.snapshot_form = SnapshotForm(stored.precision == "single", stored.tolerance, stored.modes, groups)
        self._model = FullModel(self._newton, time.relative_tolerance, time.iteration_limit)
        if isinstance(self._scheme, RungeKutta) and self._scheme.coupled:
            self._model.couple(self._scheme.a, self._system.free_stream_state())
        self.facts |= {"scheme": scheme, "dt": dt}

    def advance(self, start: Level, numbers: dict[str, float]) -> Iterator[Level]:
        return counted(march(self._model, self._scheme, self._dt, start, self._steps), numbers, self._model.work)

    def snapshots(self, level: Level) -> list[Floats]:
        return [level.past[0]] if self._every and level.step % self._every == 0 else []
