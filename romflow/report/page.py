"""Gathering an output folder's results into `report/report.html`."""

import itertools
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

from romflow import __version__
from romflow.atomic import write_bytes, write_text
from romflow.errors import InputError
from romflow.parallel import on_root
from romflow.report import basis, fields, runs
from romflow.report.panel import Panel, page_html, png, section_html
from romflow.rom.parameters import label
from romflow.store.files import write_table
from romflow.store.models import load_description, load_sample
from romflow.store.segments import read_history
from romflow.store.spaces import load_pedigree
from romflow.workflow.export import sampled_method, stored_items
from romflow.workflow.frames import StoredFields, stored_states
from romflow.workflow.records import Inputs, Summary, fingerprint
from romflow.workflow.results import history_errors, main_output
from romflow.workflow.rom import sample_inputs
from romflow.workflow.tables import run_row
from romflow.workflow.workspace import Workspace

log = logging.getLogger("romflow")

Stored = dict[str, tuple[Inputs, Summary]]
_FEWEST_FOR_SPECTRA = 8
_FRAMES = 3
_PANELS = (
    *("runs", "responses", "surfaces", "errors", "costs", "verification", "singular_values", "spectra"),
    *("time_scales", "increments", "advice", "modes", "fields", "sample_mesh"),
)


def _current(space: Workspace) -> tuple[Stored, list[str]]:
    """The stages that fit the case and each other, and the names of those that do not."""
    items = stored_items(space)
    variants = on_root(space.comm, lambda: sorted(path.parent for path in space.out.glob("sweep/*/summary.json")))
    items |= {f"sweep/{folder.name}": (folder, "sweep") for folder in variants}
    stored, errors = {}, []
    for name, place in items.items():
        try:
            stored[name] = space.earlier(*place)
        except InputError as error:
            errors.append(error)
    if not stored:
        raise errors[0]
    wanted: Inputs = {"basis": fingerprint(stored["modes"][0])} if "modes" in stored else {}
    if "fom" in stored:
        wanted |= {key: stored["fom"][0].get(key) for key in ("startup", "probes")}
        wanted |= {} if space.case.parametric else {"fom": fingerprint(stored["fom"][0])}
    model = on_root(space.comm, lambda: load_description(space.model_path)) if "sample-mesh" in stored else None

    def fits(inputs: Inputs) -> bool:
        own = {"model": fingerprint(sample_inputs(model, inputs["method"]))} if model and "model" in inputs else {}
        return all(inputs.get(key, value) == value for key, value in (wanted | own).items())

    stored = {name: entry for name, entry in stored.items() if fits(entry[0])}
    return stored, [name for name in items if name not in stored]


def _runs(space: Workspace, stored: Stored, output: str) -> list[runs.Run]:
    """The full model's own comes first."""
    full = stored["fom"][1] if "fom" in stored else None
    replay = not space.case.parametric and not space.case.time.steady
    found: list[runs.Run] = []
    for name, (inputs, summary) in stored.items():
        if "scheme" in summary and output in (history := read_history(space.out / name)):
            if name.startswith("sweep/") and found and found[0].row["name"] == "fom":
                summary = summary | {"errors": history_errors(history, found[0].history)}
            row = {"name": name} | run_row(summary, full, output, replay) | summary.get("parameters", {})
            row |= {key: summary[key] for key in ("scheme", "core_seconds")} | {"automatic": "dt_reason" in summary}
            unusual = [summary["scheme"]] * (summary["scheme"] != "bdf2") + ["conservative"] * ("imbalance" in summary)
            unusual += ["weighted"] * ("weighting" in inputs) + [label(summary.get("parameters", {}))]
            row["variant"] = ", ".join(filter(None, unusual))
            found.append(runs.Run(row, history, space.out / name))
    return sorted(
        found, key=lambda run: (run.row["name"] != "fom", run.row["method"], run.row["modes"] or 0, run.row["dt"] or 0)
    )


def _panels(space: Workspace, stored: Stored, source: StoredFields) -> Iterator[Panel]:
    case, output = space.case, main_output(space.case)
    found = _runs(space, stored, output)
    others = [run for run in found if run.row["name"] != "fom" and run.row["dt"]]
    if found:
        yield Panel("runs", "Runs", f"The figures are for {output}.", None, [run.row for run in found], shown=True)
        if not case.time.steady:
            yield runs.responses(others, found[0].history if found[0].row["name"] == "fom" else {}, output)
            yield from runs.step_panels(others, output, case.time.dt)
        elif ended := [run for run in found if (run.folder / "surface.csv").exists()]:
            yield runs.surfaces(ended)

    view = fields.View(source.mesh, case.flow.lift_axis)
    if "modes" in stored:
        pedigree, count = load_pedigree(space.basis_path), stored["modes"][1]["modes"]
        yield basis.singular_values(pedigree)
        times, coordinates = pedigree.projection.runs()[0]
        if len(times) >= _FEWEST_FOR_SPECTRA and not case.time.steady:
            yield from basis.spectra(times, coordinates)
            yield from basis.increments(
                case, pedigree, sorted({run.row["modes"] for run in others if run.row["modes"]} or {count})
            )
        yield fields.modes(view, basis.spread_modes(count), source.modes(basis.spread_modes(count)))
    if "fom" in stored and (states := len(stored_states(space.out / "fom").times)):
        chosen = slice(states - 1, None, -max(states // (4 * _FRAMES), 1))
        frames = list(itertools.islice(source.full_model(space.out / "fom", chosen), _FRAMES))
        yield fields.flow(view, reversed(frames), case.time.steady)
    if "sample-mesh" in stored:
        yield fields.sample_mesh(view, load_sample(space.model_path, sampled_method(space)).mesh, sampled_method(space))


def _facts(space: Workspace, source: StoredFields, left_out: list[str]) -> list[str]:
    case, mesh = space.case, source.mesh
    flow = ", ".join(
        f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in case.flow
        if key in case.flow.model_fields_set
    )
    boundaries = ", ".join(f"{name} ({boundary.kind})" for name, boundary in case.boundaries.items())
    facts = [f"Flow: {flow}.", f"Mesh: {case.mesh.name}, with {len(mesh.points):,} nodes and the markers {boundaries}."]
    if left_out:
        facts.append(f"Left out, since they were made with other settings or another basis: {', '.join(left_out)}.")
    return facts


def _write(space: Workspace, stored: Stored, left_out: list[str], source: StoredFields) -> Path:
    folder, headings, sections, written = space.out / "report", [], [], set()
    folder.mkdir(exist_ok=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for panel in _panels(space, stored, source):
            if image := png(panel.figure) if panel.figure else None:
                write_bytes(folder / f"{panel.name}.png", image)
            if panel.data:
                write_table(folder / f"{panel.name}.csv", panel.data)
            written |= {f"{panel.name}.png"} if image else set()
            written |= {f"{panel.name}.csv"} if panel.data else set()
            headings.append((panel.name, panel.title))
            sections.append(section_html(panel, image))
    # An earlier report's panels must not pass for this one's.
    for name in {f"{panel}.{suffix}" for panel in _PANELS for suffix in ("png", "csv")} - written:
        (folder / name).unlink(missing_ok=True)
    title = f"{space.source.stem}: a report by romflow {__version__}"
    write_text(folder / "report.html", page_html(title, _facts(space, source, left_out), headings, sections))
    return folder / "report.html"


def run_report(space: Workspace) -> None:
    (stored, left_out), source = _current(space), StoredFields(space)
    if left_out:
        log.warning("left out, since they were made with other settings or another basis: %s", ", ".join(left_out))
    with space.output.writing(space.out / "report"):
        log.info("Report: %s", on_root(space.comm, lambda: _write(space, stored, left_out, source)))
