"""The stage that trains and checks the DWR and the hyper-reduced models, and writes the model's file."""

import logging
import time
from functools import cached_property
from pathlib import Path

from romflow.arrays import Floats
from romflow.case.schema import Case
from romflow.checkpoints import Checkpoints
from romflow.errors import SolutionError
from romflow.parallel import on_root
from romflow.pipeline.checkpoint_folder import CheckpointFolder, remove_checkpoint
from romflow.pipeline.records import fingerprint, read_record
from romflow.pipeline.stage import Stage, Stale
from romflow.rom.gauss_newton import GaussNewton
from romflow.rom.hyper import DEFAULT_METHOD, HYPER_REDUCTIONS
from romflow.rom.offline.training import Acceptance, SampleSettings, Training, check_warning, train_samples, trainable
from romflow.rom.snapshots import checksum
from romflow.rom.steady.model import DWR
from romflow.rom.tuning.result import TunedModel
from romflow.rom.validation import Check, ReplayCheck, SteadyCheck
from romflow.stages.model_file import ModelDescription, ModelSummary, follow_references, sample_fingerprints
from romflow.stages.pod import decomposition
from romflow.stages.records import HyperInputs, ModelInputs, probes_of
from romflow.stages.sample_meshes import SampleMeshes
from romflow.stages.sensitivities import SensitivityStage
from romflow.stages.sources import Source, basis_size, source_history, stored_basis
from romflow.stages.steady_training import (
    print_validation,
    projection_errors,
    steady_result,
    train_steady,
    validation_table,
)
from romflow.stages.training_run import training_dt, training_run_stages
from romflow.stages.tuning import print_tuning, tune_flow, tuning_inputs
from romflow.stages.workspace import Workspace
from romflow.store.histories import read_history
from romflow.store.segments import Snapshots
from romflow.store.steady import SteadyParts

log = logging.getLogger("romflow")


def sample_settings(workspace: Workspace, modes: int, variables: int) -> SampleSettings:
    """Those of the case, which must determine a basis of so many `modes`."""
    hyper, pod = workspace.case.hyper, workspace.case.pod
    settings = SampleSettings(hyper.residual_modes, hyper.sample_nodes, hyper.sampling, (), decomposition(pod))
    with workspace.domain.stored.blaming_the_case():
        settings.check(modes, variables, "hyper.")
    return settings


def named_methods(workspace: Workspace) -> list[str]:
    """The hyper-reduced methods that the case names, or else the best that its recipe can train.

    Beside the DWR model that one is only a spare, which the case may do without. A tuned method is not among them.
    """
    case, recipe = workspace.case, workspace.case.hyper.training
    named = sorted({method for method in (*case.rom.methods, *case.sweep.methods) if trainable(method, recipe)})
    if case.tunes:
        return [method for method in named if method != DEFAULT_METHOD]
    best = DEFAULT_METHOD if trainable(DEFAULT_METHOD, recipe) else "gnat"
    return named or [best] * (DWR not in case.rom.methods or best in case.hyper.spare_methods)


def _only_spares(case: Case) -> bool:
    """Whether the case says nothing of hyper-reduction, so that nothing of it is worth a word or a failure."""
    stated = case.hyper.model_fields_set - {"spare_methods"} or set(case.rom.methods) & set(HYPER_REDUCTIONS)
    return DWR in case.rom.methods and not stated


class TrainStage(Stage[ModelInputs, ModelSummary]):
    """It follows its `training_runs`, stores its progress after each attempt, and has checkpoints within one."""

    result_file = "model.h5"

    def __init__(self, workspace: Workspace, source: Source) -> None:
        super().__init__(workspace.output, workspace.model_path.parent, workspace.provenance)
        if DWR not in workspace.case.rom.methods and not workspace.case.tunes:
            basis_size(workspace, source.metadata)
        self._workspace, self._source, self._modes = workspace, source, source.metadata.size
        self._settings = sample_settings(workspace, self._modes, workspace.problem().equations.unknowns)
        # Naming fewer methods than an earlier command did is no reason to train again.
        self._earlier = earlier = on_root(self.comm, lambda: read_record(self.folder, ModelInputs))
        self._hyper = self._hyper_inputs()
        self.training_runs = training_run_stages(workspace, source) if self._hyper.methods else []
        steady = DWR in workspace.case.rom.methods or (
            earlier and earlier.inputs.sensitivities and source.metadata.steady
        )
        points = source.metadata.samples.values if steady else []
        self.sensitivities = [SensitivityStage.for_training(workspace, point) for point in points]

    def _hyper_inputs(self) -> HyperInputs:
        hyper, checked = self._workspace.case.hyper, set(named_methods(self._workspace))
        methods = set(hyper.spare_methods)
        if (earlier := self._earlier) and (earlier.inputs.tuning or not self._workspace.case.tunes):
            checked, methods = checked | set(earlier.inputs.hyper.checked), methods | set(earlier.inputs.hyper.methods)
        methods -= {DEFAULT_METHOD} if self._workspace.case.tunes else set()
        residual_modes, sample_nodes = self._settings.sizes(self._modes)
        return HyperInputs(
            training=hyper.training,
            dt=training_dt(self._workspace),
            residual_modes=residual_modes,
            sample_nodes=sample_nodes,
            sampling=hyper.sampling,
            tolerance=self.provenance.case["hyper"]["tolerance"],
            attempts=hyper.attempts,
            methods=sorted(method for method in methods | checked if trainable(method, hyper.training)),
            checked=sorted(method for method in checked if trainable(method, hyper.training)),
        )

    def make_inputs(self) -> ModelInputs:
        steps = [summary["steps"] for run in self.training_runs if (summary := run.stored())]
        if len(steps) < len(self.training_runs) or not all(stage.finished() for stage in self.sensitivities):
            raise Stale(f"the training runs of {self.folder} are not finished")
        return ModelInputs(
            **self._source.lineage.lineage(),
            basis=self._source.basis,
            probes=probes_of(self._workspace.case),
            steps=steps,
            hyper=self._hyper,
            sensitivities=[fingerprint(stage.inputs.as_json()) for stage in self.sensitivities],
            tuning=tuning_inputs(self._workspace.case),
        )

    def _check(self) -> Check:
        """On rank 0."""
        if self._source.metadata.steady:
            return SteadyCheck(read_history(self.training_runs[0].folder))
        names, histories = list(self._workspace.case.probes) or ["cd"], []
        for values in self._source.metadata.samples.values:
            history = source_history(self._workspace, self.inputs, values)
            histories.append(history if history and set(names) <= set(history) else None)
        if any(history is None for history in histories):
            log.warning("the full run is gone or lacks a probe, so the check compares with its projected snapshots")
        return ReplayCheck(self.inputs.hyper.dt, histories, names)

    def _description(
        self, training: Training, steady: SteadyParts | None, errors: dict[str, Floats], tuned: TunedModel | None
    ) -> ModelDescription:
        """On rank 0. `errors` are those of hyper-reduced methods at the runs that were left out."""
        domain, inputs, case = self._workspace.domain, self.inputs, self.provenance.case
        summary = ModelSummary(
            status="completed",
            modes=self._modes,
            nodes=domain.facts.nodes,
            ranks=self.comm.size,
            tolerance=inputs.hyper.tolerance,
            methods=training.methods,
            attempts=training.attempts,
            seconds=training.seconds,
            mesh_file=domain.stored.file_hash(),
            mesh_stamp=domain.stored.file_stamp(),
        )
        if steady:
            result = steady_result(steady, fingerprint({"runs": inputs.sensitivities}))
            summary["methods"] = {DWR: result} | training.methods
        if tuned:
            summary["tuning"], summary["modes"] = tuned.tuning, tuned.tuning["modes"]
        if steady or errors:
            summary["validation"] = validation_table([each.name for each in self._workspace.columns], errors, steady)
        earlier = [folder / self.result_file for folder in self.output.superseded(self.folder)]
        fingerprints = sample_fingerprints(inputs, summary, earlier)
        solver = GaussNewton.for_method(DEFAULT_METHOD, jacobian_steps=case["rom"]["jacobian_steps"])
        case = case | {"rom": case["rom"] | {"jacobian_steps": solver.jacobian_steps}}
        return ModelDescription(case, inputs, summary, fingerprints)

    @cached_property
    def _snapshots(self) -> list[Snapshots]:
        return on_root(self.comm, lambda: [Snapshots(run.folder) for run in self.training_runs])

    def _train_samples(self, training: Training, meshes: SampleMeshes, progress: Path, store: CheckpointFolder) -> None:
        hyper, runs, settings = self._hyper, self._snapshots, self._settings._replace(seeds=meshes.seeds)
        acceptance = Acceptance(on_root(self.comm, self._check), hyper.checked, hyper.tolerance, hyper.attempts)
        checkpoints = Checkpoints(self.comm, store)
        for _ in train_samples(training, runs, settings, acceptance, meshes.model, self._modes, self.comm, checkpoints):
            meshes.save_progress(progress, training)
            store.clear()

    def compute(self) -> ModelSummary:
        workspace, hyper, progress = self._workspace, self._hyper, self.folder / "attempts.h5"
        metadata, spares = self._source.metadata, _only_spares(workspace.case)
        meshes = SampleMeshes(workspace, metadata)
        training = meshes.resume(progress) or Training([name for name in HYPER_REDUCTIONS if name in hyper.methods])
        source = {"inputs": self.inputs.as_json(), "snapshots": checksum(self._snapshots, self.comm)}
        store = CheckpointFolder(self.output, self.folder, source)
        training.seconds += store.earlier_seconds
        try:
            if hyper.methods:
                self._train_samples(training, meshes, progress, store)
        except SolutionError as error:
            if not spares:
                raise
            log.warning("no spare hyper-reduced model could be trained: %s", error)
        start, judged = time.perf_counter(), hyper.checked if metadata.steady and not spares else []
        models = {method: meshes.model(training.samples[method]) for method in judged}
        errors = projection_errors(workspace, models, metadata.samples, store.offer)
        store.offer()
        steady = (
            train_steady(workspace, metadata.samples, self.sensitivities, meshes.whole())
            if self.sensitivities
            else None
        )
        tuned = tune_flow(workspace, self.inputs, meshes, store.offer) if self.inputs.tuning else None
        if tuned:
            training.samples[DEFAULT_METHOD], training.methods[DEFAULT_METHOD] = tuned.sample, tuned.result
        training.seconds += time.perf_counter() - start

        def finish() -> ModelSummary:
            description = self._description(training, steady, errors, tuned)
            meshes.save(workspace.model_path, training, description.as_json, steady, tuned.atlas if tuned else None)
            progress.unlink(missing_ok=True)
            return description.summary

        self.write_summary(summary := on_root(self.comm, finish))
        log.info("train: the model is in %s (%.1f s)", workspace.model_path, summary["seconds"])
        return summary

    def conclude(self, summary: ModelSummary) -> ModelSummary:
        workspace = self._workspace
        on_root(self.comm, lambda: remove_checkpoint(self.folder))
        on_root(self.comm, lambda: follow_references(workspace.model_path, self.provenance.case["flow"]))
        return summary


def run_train(workspace: Workspace, strict: bool = False, quiet: bool = False) -> ModelSummary:
    """A model that fails its check is kept, with a warning.

    If `strict`, it is an error when the model blows up or misses a tolerance that the case states. If
    `quiet`, the validation is not printed.
    """
    hyper, source = workspace.case.hyper, stored_basis(workspace)
    source.warn()
    stage = TrainStage(workspace, source)
    for sensitivities in stage.sensitivities:
        if not sensitivities.finished():
            sensitivities.run()
    for run in stage.training_runs:
        run.run()
    summary = stage.run()
    if "validation" in summary and not quiet:
        on_root(workspace.comm, lambda: print_validation(summary["validation"]))
    if "tuning" in summary:
        print_tuning(summary["tuning"])
    for method in [] if _only_spares(workspace.case) else named_methods(workspace):
        if not (result := summary["methods"].get(method)):
            raise SolutionError(f"no sample for '{method}' could be trained: bring the training points closer together")
        if warning := check_warning(method, result, summary["tolerance"]):
            warning += (
                f", with the best of hyper.attempts = {hyper.attempts} samples, which is kept in "
                f"{workspace.model_path}: raise that limit, or change the number of modes or hyper.dt"
            )
            if strict and (result["error"] is None or "tolerance" in hyper.model_fields_set):
                raise SolutionError(warning)
            log.warning("%s", warning)
    return summary


def train_finished(workspace: Workspace) -> bool:
    """Call it once the basis is finished."""
    return TrainStage(workspace, stored_basis(workspace)).finished()
