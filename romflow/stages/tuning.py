"""Self-tuning for a flow: what a case asks of it, its data, and its report."""

import logging
from collections.abc import Callable

from romflow.arrays import Ints
from romflow.case.schema import Case
from romflow.errors import InputError
from romflow.parallel import collective_errors, on_root
from romflow.rom.reduced_basis import ReducedBasis
from romflow.rom.tuning.candidates import Request
from romflow.rom.tuning.folds import TuningData
from romflow.rom.tuning.result import TunedModel, Tuning, report_lines
from romflow.rom.tuning.search import tune
from romflow.stages.flow_models import FlowFamily
from romflow.stages.records import Lineage, TuningInputs, scheme_of
from romflow.stages.sample_meshes import SampleMeshes
from romflow.stages.sources import source_history
from romflow.stages.workspace import Workspace
from romflow.store.bases import load_basis, load_metadata

log = logging.getLogger("romflow")


def tuning_inputs(case: Case) -> TuningInputs | None:
    """The accuracy, and the settings that the case fixes."""
    if not (case.tunes and case.rom.accuracy):
        return None
    rom, pod = case.rom, case.pod
    return TuningInputs(
        accuracy=case.rom.accuracy,
        trial_map=pod.trial_map if "trial_map" in pod.model_fields_set else None,
        dimension=rom.modes or pod.dimension,
        largest_dimension=pod.modes,
        clusters=pod.clusters,
        dt=None if rom.dt == "auto" else rom.dt,
        **scheme_of(case, rom.scheme) if rom.scheme else {},
    )


def tune_flow(
    workspace: Workspace, lineage: Lineage, meshes: SampleMeshes, allow_stop: Callable[[], None]
) -> TunedModel:
    """Collective."""
    case, comm, path, subdomain = workspace.case, workspace.comm, workspace.span_path, workspace.domain.subdomain
    inputs, family = tuning_inputs(case), FlowFamily.of(workspace)
    assert inputs and case.time.dt
    metadata = on_root(comm, lambda: load_metadata(path))
    with collective_errors(comm):
        span = load_basis(path, family.nodes)

    def restricted(nodes: Ints) -> tuple[FlowFamily, ReducedBasis]:
        sampled = meshes.serial_family(nodes)
        return sampled, span.restrict(sampled.nodes) if comm.size == 1 else load_basis(path, sampled.nodes)

    histories = on_root(comm, lambda: [source_history(workspace, lineage, point) for point in metadata.samples.values])
    reach = subdomain.reach(workspace.domain.facts.nodes)
    data = TuningData(family, span, metadata, histories, restricted, case.time.dt, reach, allow_stop)
    scheme = (inputs.scheme, case.scheme(inputs.scheme)) if inputs.scheme else None
    request = Request(**inputs.model_dump(exclude={"scheme", "table"}), scheme=scheme)
    try:
        return tune(data, request)
    except InputError as error:
        raise InputError(f"{workspace.source}: rom.accuracy: {error}") from None


def print_tuning(tuning: Tuning) -> None:
    for line in report_lines(tuning):
        log.info("train: %s", line)
    if "advice" in tuning:
        log.warning("%s", tuning["advice"])
