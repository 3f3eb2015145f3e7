"""Gathering an output folder's results into `report/report.html`."""

import itertools
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from romflow import __version__
from romflow.analysis.histories import History, statistics
from romflow.analysis.time_step import FEWEST_SNAPSHOTS
from romflow.atomic import write_bytes, write_text
from romflow.errors import InputError
from romflow.parallel import on_root
from romflow.report import basis, fields, prediction_in_time, runs
from romflow.report.convergence import convergence
from romflow.report.panel import Panel, page_html, png, section_html
from romflow.report.predictions import outputs_over_parameters
from romflow.results.comparison import waveform_columns
from romflow.results.tables import NamedRun, Row, judged_like, run_row
from romflow.rom.parameters import label
from romflow.stages.baselines import fitted_baselines
from romflow.stages.export import shown_sample, stored_items
from romflow.stages.fields import StoredFields, stored_states
from romflow.stages.model_file import load_description
from romflow.stages.records import FullRunInputs, Lineage, ModelInputs, ReducedRunInputs, StageInputs, probes_of
from romflow.stages.sources import basis_run, projection_variants
from romflow.stages.steady_predictor import SteadyPredictor
from romflow.stages.workspace import Earlier, Workspace
from romflow.store.bases import load_metadata
from romflow.store.files import write_table

log = logging.getLogger("romflow")

Stored = dict[str, Earlier[Any]]
_FRAMES = 3
_PANELS = (
    *("runs", "responses", "surfaces", "errors", "costs", "verification", "singular_values", "spectra"),
    *("time_scales", "increments", "advice", "modes", "fields", "sample_mesh", "predictions", "overview", "tuning"),
    "convergence",
)


def _current(workspace: Workspace) -> tuple[Stored, list[str]]:
    """The stages that fit the case and each other, and the names of those that do not."""
    items = stored_items(workspace)
    variants = on_root(
        workspace.comm, lambda: sorted(path.parent for path in workspace.out.glob("sweep/*/summary.json"))
    )
    items |= {f"sweep/{folder.name}": (folder, FullRunInputs) for folder in variants}
    if on_root(workspace.comm, workspace.model_path.exists):
        items["model"] = workspace.model_path.parent, ModelInputs
    stored, errors = {}, []
    for name, place in items.items():
        try:
            stored[name] = workspace.earlier(*place)
        except InputError as error:
            errors.append(error)
    if not stored:
        raise errors[0]
    full, basis = (stored[name].record if name in stored else None for name in ("fom", "modes"))
    model = on_root(workspace.comm, lambda: load_description(workspace.model_path)) if "model" in stored else None

    def fits(inputs: StageInputs) -> bool:
        if isinstance(inputs, FullRunInputs):
            return not full or inputs.startup == full.inputs.startup
        assert isinstance(inputs, Lineage)
        if full and not workspace.case.parametric and inputs.runs != [full.fingerprint]:
            return False
        if basis and isinstance(inputs, ModelInputs | ReducedRunInputs) and inputs.basis != basis.fingerprint:
            return False
        if model and isinstance(inputs, ReducedRunInputs) and inputs.model:
            return inputs.model == model.fingerprints.get(inputs.method)
        return True

    stored = {name: entry for name, entry in stored.items() if fits(entry.record.inputs)}
    return stored, [name for name in items if name not in stored and (name != "model" or "sample-mesh" not in items)]


def _notes(workspace: Workspace, stored: Stored, unfit: list[str]) -> list[str]:
    """What the report leaves out, and why."""
    output = workspace.case.main_output

    def lacks_output(name: str) -> bool:
        record, summary = stored[name]
        history = workspace.history(workspace.out / name, record) if "scheme" in summary else {}
        return bool(history) and output not in history

    remedy = f"for those, repeat the command that made each (`run`, `rom` or `sweep`) with {output} where it is now"
    notes = [f"since they were made with other settings or another basis: {', '.join(unfit)}"] if unfit else []
    if lacking := on_root(workspace.comm, lambda: list(filter(lacks_output, stored))):
        notes.append(f"since they have not measured {output} at its place: {', '.join(lacking)}; {remedy}")
    return notes


def _runs(workspace: Workspace, stored: Stored, output: str) -> list[runs.Run]:
    """The full model's own comes first. The alternatives are judged over the same time as the reduced models."""
    case, full = workspace.case, stored["fom"].summary if "fom" in stored else None
    replay = not case.parametric and not case.time.steady
    truth = workspace.truth(workspace.out / "fom", stored["fom"].record) if full else {}
    marks = projection_variants({name: record.inputs for name, (record, _) in stored.items()})
    models = [summary for name, (_, summary) in stored.items() if name.startswith("rom/")]
    found: list[runs.Run] = []

    def judged(run: NamedRun, alternative: bool) -> Row:
        if alternative and output in truth:
            run = judged_like(models, run, truth)
        row = {"name": run.name} | run_row(run.summary, full, output, replay) | run.summary.get("parameters", {})
        point = run.summary.get("parameters", {})
        comparable = not replay and not case.time.steady and run.name != "fom" and point == case.parameter_values(point)
        return row | (waveform_columns(run, truth, output) if comparable and output in truth else {})

    for run in fitted_baselines(workspace) if case.wants_baselines and "modes" in stored else []:
        row = judged(run, True) | {"scheme": "", "core_seconds": run.summary["core_seconds"]}
        found.append(runs.Run(row | {"automatic": False, "variant": ""}, run.history, workspace.out))
    for name, (record, summary) in stored.items():
        if "scheme" in summary and output in (history := workspace.history(workspace.out / name, record)):
            # The stored summary may be for another reference area.
            summary = summary | {"outputs": statistics(history, summary["scheme"] == "steady")}
            row = judged(NamedRun(name, summary, history), name.startswith("sweep/"))
            row |= {key: summary[key] for key in ("scheme", "core_seconds")} | {"automatic": "dt_reason" in summary}
            unusual = [summary["scheme"]] * (summary["scheme"] != "bdf2") + ["conservative"] * ("imbalance" in summary)
            unusual += ["weighted"] * bool(getattr(record.inputs, "weighting", None)) + [
                label(summary.get("parameters", {}))
            ]
            row["variant"] = ", ".join(filter(None, [*unusual, marks.get(name)]))
            found.append(runs.Run(row, history, workspace.out / name))
    return sorted(
        found, key=lambda run: (run.row["name"] != "fom", run.row["method"], run.row["modes"] or 0, run.row["dt"] or 0)
    )


def _basis_sizes(stored: Stored, found: list[runs.Run]) -> set[int]:
    """Those of the runs that take the leading modes of the stored basis."""
    summaries = (stored[run.row["name"]].summary for run in found if run.row["name"].startswith("rom/"))
    return {summary["modes"] for summary in summaries if summary["modes"] and "bases" not in summary}


def _overview(
    workspace: Workspace, stored: Stored, source: StoredFields, view: fields.View, found: list[runs.Run]
) -> Iterator[Panel]:
    """Of the first run on the shown sample that goes on beyond its snapshots, where the full run does too."""
    (method, sample), out = shown_sample(workspace), workspace.out
    summaries = {name: summary for name, (_, summary) in stored.items() if "prediction_errors" in summary}
    if not (name := next((name for name, each in summaries.items() if each.get("method") == method), None)):
        return
    histories, times = {run.row["name"]: run.history for run in found}, stored_states(out / "fom").times
    if "fom" not in histories or name not in histories:
        return
    last = int(np.searchsorted(times, summaries[name]["time"], side="right")) - 1
    step = int(np.abs(stored_states(out / name).times - times[last]).argmin())
    ((time, full),) = source.full_model(out / "fom", stored["fom"].record, slice(last, last + 1))
    ((own_time, own),) = source.reduced_model(out / name, stored[name].record, slice(step, step + 1))
    vorticities = {
        f"vorticity at time {time:.4g}: full model": full["vorticity"],
        f"at time {own_time:.4g}: {method}": own["vorticity"],
    }
    others = [run for run in found if run.row["name"] == "dmd" or run.row["name"].startswith("sweep/")][:3]
    shown = [NamedRun(method, summaries[name], histories[name])]
    shown += [NamedRun(f"{run.row['method']}, step {run.row['dt']:g}", summaries[name], run.history) for run in others]
    yield prediction_in_time.overview(view, vorticities, sample, histories["fom"], workspace.case.main_output, shown)


def _steady_histories(workspace: Workspace, stored: Stored, found: list[runs.Run]) -> dict[str, History]:
    """Those of the full run and the training runs, if they have iterated."""
    histories = {name: run.history for run in found if (name := run.row["name"]) == "fom"}
    for point in load_metadata(workspace.basis_path).samples.values if "modes" in stored else []:
        if training := basis_run(workspace, stored["modes"].record.inputs, point):
            # NumPy's readers take no comma within a field of the CSV file.
            histories[label(point).replace(",", " ")] = workspace.history(*training)
    return {name: each for name, each in histories.items() if len(each.get("residual", ())) > 1}


def _panels(workspace: Workspace, stored: Stored, source: StoredFields) -> Iterator[Panel]:
    case, output = workspace.case, workspace.case.main_output
    found = _runs(workspace, stored, output)
    others = [run for run in found if run.row["name"] != "fom" and run.row["dt"]]
    view = fields.View(source.mesh, case.flow.lift_axis)
    if "sample-mesh" in stored and "fom" in stored and "modes" in stored:
        yield from _overview(workspace, stored, source, view, found)
    if found:
        yield Panel("runs", "Runs", f"The figures are for {output}.", None, [run.row for run in found], shown=True)
        if not case.time.steady:
            yield runs.responses(others, found[0].history if found[0].row["name"] == "fom" else {}, output)
            yield from runs.step_panels(others, output, case.time.dt)
        elif ended := [run for run in found if (run.folder / "surface.csv").exists()]:
            yield runs.surfaces(ended)
    if case.time.steady and (histories := _steady_histories(workspace, stored, found)):
        yield convergence(histories)

    model = stored["model"].record.inputs if "model" in stored else None
    if model and "tuning" in stored["model"].summary:
        yield prediction_in_time.tuning_trials(stored["model"].summary["tuning"])
    if model and model.sensitivities and model.probes == probes_of(case):
        yield outputs_over_parameters(SteadyPredictor(workspace.model_path, case), case)

    if "modes" in stored:
        metadata, count = load_metadata(workspace.basis_path), stored["modes"].summary["modes"]
        yield basis.singular_values(metadata, stored["modes"].summary["energy"])
        times, coordinates = metadata.projection.runs()[0]
        if len(times) >= FEWEST_SNAPSHOTS and not case.time.steady:
            yield from basis.spectra(times, coordinates)
            yield from basis.increments(case, metadata, sorted(_basis_sizes(stored, others) or {count}))
        yield fields.modes(view, basis.spread_modes(count), source.modes(basis.spread_modes(count)))
    if "fom" in stored and (states := len(stored_states(workspace.out / "fom").times)):
        chosen = slice(states - 1, None, -max(states // (4 * _FRAMES), 1))
        frames = list(itertools.islice(source.full_model(workspace.out / "fom", stored["fom"].record, chosen), _FRAMES))
        yield fields.flow(view, reversed(frames), case.time.steady)
    if "sample-mesh" in stored:
        method, sample = shown_sample(workspace)
        yield fields.sample_mesh(view, sample, method)


def _facts(workspace: Workspace, source: StoredFields, left_out: list[str]) -> list[str]:
    case, mesh = workspace.case, source.mesh
    flow = ", ".join(
        f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in case.flow
        if key in case.flow.model_fields_set and (key != "angle_of_attack" or case.flow.target_cl is None)
    )
    boundaries = ", ".join(f"{name} ({boundary.kind})" for name, boundary in case.boundaries.items())
    facts = [f"Flow: {flow}.", f"Mesh: {case.mesh.name}, with {len(mesh.points):,} nodes and the markers {boundaries}."]
    return facts + [f"Left out, {note}." for note in left_out]


def _write(workspace: Workspace, stored: Stored, left_out: list[str], source: StoredFields) -> Path:
    folder, headings, sections, written = workspace.out / "report", [], [], set()
    folder.mkdir(exist_ok=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for panel in _panels(workspace, stored, source):
            if image := png(panel.figure) if panel.figure else None:
                write_bytes(folder / f"{panel.name}.png", image)
            if panel.data:
                write_table(folder / f"{panel.name}.csv", panel.data)
            written |= {f"{panel.name}.png"} if image else set()
            written |= {f"{panel.name}.csv"} if panel.data else set()
            if panel.in_page:
                headings.append((panel.name, panel.title))
                sections.append(section_html(panel, image))
    # An earlier report's panels must not pass for this one's.
    for name in {f"{panel}.{suffix}" for panel in _PANELS for suffix in ("png", "csv")} - written:
        (folder / name).unlink(missing_ok=True)
    title = f"{workspace.source.stem}: a report by romflow {__version__}"
    write_text(folder / "report.html", page_html(title, _facts(workspace, source, left_out), headings, sections))
    return folder / "report.html"


def run_report(workspace: Workspace) -> None:
    (stored, unfit), source = _current(workspace), StoredFields(workspace)
    for note in (left_out := _notes(workspace, stored, unfit)):
        log.warning("left out, %s", note)
    with workspace.output.writing(workspace.out / "report"):
        log.info("Report: %s", on_root(workspace.comm, lambda: _write(workspace, stored, left_out, source)))
