"""The report's panels on an unsteady model's prediction: its flow, sample mesh and signals, and its self-tuning."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from romflow.analysis.histories import History
from romflow.arrays import Floats
from romflow.mesh.submesh import Submesh
from romflow.report.fields import View, draw_sample
from romflow.report.panel import Panel
from romflow.results.comparison import plot_signals
from romflow.results.tables import NamedRun
from romflow.rom.tuning.result import Tuning, report_lines

_TRIAL_COLUMNS = {
    "trial_map": ("trial map", "{}"),
    "bases": ("bases", "{}"),
    "modes": ("modes in each", "{}"),
    "sample_nodes": ("sample nodes of each", "{}"),
    "scheme": ("scheme", "{}"),
    "dt": ("time step", "{:g}"),
    "error": ("held-out error", "{:.2%}"),
}


def overview(
    view: View,
    vorticities: dict[str, Floats],
    sample: Submesh,
    truth: History,
    output: str,
    runs: Sequence[NamedRun],
) -> Panel:
    """`vorticities` has two fields by their titles. The first of the `runs` is the model's."""
    figure = Figure(figsize=(12.0, 7.4), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(1.0, 1.7))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    *flows, mesh = top.subplots(1, 3, sharey=True)
    first = next(iter(vorticities.values()))
    for axes, (title, vorticity) in zip(flows, vorticities.items(), strict=True):
        view.paint(axes, vorticity[:, view.across], title, signed=True, like=first[:, view.across])
    draw_sample(view, mesh, sample)
    view.frame(mesh, f"all {sample.rows:,} sample nodes, with their layers")
    plot_signals(bottom, truth, output, runs, in_phase=True)
    bottom.legend(loc="outside upper center", ncols=6, frameon=False)
    text = "The model has seen no snapshot from the shaded time, in which the two flows are drawn."
    return Panel("overview", "Prediction", text, figure)


def tuning_trials(tuning: Tuning) -> Panel:
    lines = [*report_lines(tuning), *filter(None, [tuning.get("advice")])]
    text = " ".join(f"{line[0].upper()}{line[1:]}." for line in lines)
    rows = [dict(row) for row in tuning["trials"]]
    return Panel("tuning", "Self-tuning", text, None, rows, True, _TRIAL_COLUMNS)
