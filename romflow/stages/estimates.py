"""The memory and the disk that a case's stages will need."""

import math

from romflow.basis.incremental import capacity
from romflow.case.schema import Case
from romflow.mesh.graph import edges_of
from romflow.mesh.mesh import Mesh
from romflow.pipeline.runs import checkpoint_count
from romflow.rom.hyper import HYPER_REDUCTIONS
from romflow.rom.offline.basis import span_size
from romflow.rom.offline.training import SampleSettings
from romflow.rom.offline.training_runs import product_count
from romflow.rom.steady.library import MOST_MODES
from romflow.rom.steady.model import DWR
from romflow.rom.weighting import PROJECTIONS
from romflow.solvers.steady_jacobian import RESTART
from romflow.stepping.schemes import RungeKutta
from romflow.store.parts import FEWEST_PARTED_NODES
from romflow.store.segment_writer import KEPT_CHECKPOINTS

# What Python, Numba, PETSc and MPI take on each rank.
_BASE_BYTES = 250e6
#: The size of basis that is assumed where only the snapshots can tell.
TYPICAL_MODES = 100


def stored_states(case: Case) -> float:
    """About how many states in double precision a run's snapshots take on the disk."""
    form, count = case.snapshots, case.snapshot_count
    if form.tolerance:
        return count * math.log2(1.0 / form.tolerance) / 64.0
    return min(count, capacity(form.modes) if form.modes else count) * (0.5 if form.precision == "single" else 1.0)


def _checkpoint_states(case: Case, nodes: int, ranks: int) -> float:
    """How many states the checkpoints of a run and its transient hold, at 10 microseconds a node and step."""
    if case.time.steady:
        return 2.0
    assert case.time.dt and case.time.end
    steps = case.time.end / case.time.dt, case.startup.transient / (case.startup.dt or case.time.dt)
    most = KEPT_CHECKPOINTS if nodes >= FEWEST_PARTED_NODES else math.inf
    return 1.0 + 3.0 * sum(min(checkpoint_count(1e-5 * nodes / ranks * count), most) for count in steps if count)


def estimates(case: Case, mesh: Mesh, ranks: int) -> dict[str, tuple[float, float]]:
    """Each stage's memory on one rank, and what it leaves on the disk."""
    nodes, runs, count = len(mesh.points), case.training_runs, case.snapshot_count
    variables, edges = case.problem(mesh.dimension).equations.unknowns, len(edges_of(mesh))
    scheme = None if case.time.steady else case.scheme(case.time.scheme)
    block = variables * (len(scheme.b) if isinstance(scheme, RungeKutta) and scheme.coupled else 1)
    state, loops = 8.0 * nodes * variables, 240.0 * edges + 400.0 * len(mesh.cells)
    full_runs, running_pod = (
        runs + case.parametric,
        state * capacity(case.snapshots.modes) if case.snapshots.modes else 0,
    )
    stages = {
        "fom": (
            (loops + 480.0 * nodes * block + 16.0 * edges * block**2 + running_pod) / ranks,
            state * full_runs * (stored_states(case) + _checkpoint_states(case, nodes, ranks)),
        )
    }
    if case.wants_basis or "sweep" in case.model_fields_set:
        modes, budget = min(case.pod.modes or TYPICAL_MODES, runs * count), case.pod.memory_mb * 1e6
        stages["pod"] = (min(state * runs * count / ranks, budget) + state * modes / ranks, state * (modes + 1))
        if set(PROJECTIONS) & {*case.methods, *case.sweep.methods}:
            stages["galerkin, lspg"] = ((loops + 5.0 * state * modes) / ranks, 0.0)
        if case.wants_training or set(case.sweep.methods) & set(HYPER_REDUCTIONS):
            residual_modes, sample = SampleSettings(case.hyper.residual_modes, case.hyper.sample_nodes).sizes(modes)
            stored = 3.0 * product_count(modes)
            memory = min(state * stored / ranks, budget) + (loops + state * (residual_modes + 3 * modes)) / ranks
            stages["train"] = (memory, state * stored + 8.0 * variables * modes * min(40 * sample, nodes))
    if case.tunes and "pod" in stages:
        # The POD holds the span twice. A chart's conditions and images take about as much as 400 more states.
        span, (memory, disk) = state * min(span_size(runs), runs * count), stages["pod"]
        stages["pod"] = (memory + 2.0 * span / ranks, disk + span)
        stages["train"] = ((loops + span + 400.0 * state) / ranks, 0.5 * span)
    if DWR in case.methods:
        # Flexible GMRES keeps two bases. Rank 0 holds the library twice while it builds it, in single precision.
        fields = runs * (len(case.design.ranges) + len(case.probes) + len(case.flow.coefficients) + 3)
        stages["adjoints"] = ((loops + 2.0 * RESTART * state + 40.0 * edges * block**2) / ranks, 0.5 * state * fields)
        stages[DWR] = (loops + state * (fields + 3.0 * min(fields, MOST_MODES)), 0.5 * state * fields + 1e6 * runs)
    return {name: (_BASE_BYTES + memory, disk) for name, (memory, disk) in stages.items()}
