"""The figures of docs/study.md, from a finished sweep of configs/cavity_study.toml or configs/cavity_paper.toml.

python benchmarks/study.py OUT    # prints them, and draws OUT/study.png
"""

import csv
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import spearmanr

from romflow.analysis.errors import signal_errors
from romflow.report.runs import step_axis

# Parts of the run, as in the paper: a short one in which Galerkin is still stable, and three for LSPG.
SHORT, WINDOWS = 0.1, (0.2, 0.4, 1.0)


def rows(path: Path) -> list[dict[str, str]]:
    with path.open() as file:
        return list(csv.DictReader(file))


class Study:
    def __init__(self, out: Path) -> None:
        self.out, table = out, rows(out / "sweep" / "results.csv")
        self.runs = {(r["method"], int(r["modes"] or 0), float(r["dt"])): r for r in table if r["automatic"] == "False"}
        self.automatic = {(r["method"], int(r["modes"])): r for r in table if r["automatic"] == "True"}
        self.steps, self.sizes = (sorted({key[k] for key in self.runs} - {0}) for k in (2, 1))
        self.truth = self.signal("full model", 0, self.steps[0])
        self.snapshot_step = float(np.loadtxt(out / "fom" / "history.csv", delimiter=",", skiprows=1)[1, 0])
        self.time_scales = [float(row["time_scale_95"]) for row in rows(out / "report" / "time_scales.csv")]

    def indicator(self, modes: int) -> np.ndarray:
        """The steps, and the logarithm of the bound's indicator at each."""
        own = (row for row in rows(self.out / "report" / "increments.csv") if int(row["modes"]) == modes)
        return np.array([[row["dt"], row["log10_indicator"] or "nan"] for row in own], float).T

    def signal(self, method: str, modes: int, dt: float) -> np.ndarray:
        return np.loadtxt(
            self.out / self.runs[method, modes, dt]["folder"] / "history.csv", delimiter=",", skiprows=1
        ).T[:2]

    def errors(self, method: str, modes: int, window: float, truth: np.ndarray | None = None) -> np.ndarray:
        """The fluctuation error at each step, by default against the finest full run. NaN where a run has failed."""
        end, truth = window * self.truth[0, -1], self.truth if truth is None else truth
        signals = (self.signal(method, modes, dt) for dt in self.steps)
        part = truth[:, truth[0] <= end * (1 + 1e-9)]
        return np.array(
            [signal_errors(*s, *part).fluctuation if s[0, -1] >= end * (1 - 1e-9) else np.nan for s in signals]
        )


def print_tables(study: Study) -> None:
    def line(name: str, errors: np.ndarray) -> None:
        best = study.steps[np.nanargmin(errors)] if np.isfinite(errors).any() else np.nan
        print(f"  {name:24}" + "".join(f"{error:9.2%}" for error in errors) + f"   best at {best:g}")

    print(" " * 26 + "".join(f"{dt:9g}" for dt in study.steps))
    for window in (SHORT, *WINDOWS):
        print(f"Against the finest full run, over {window:.0%} of the time")
        line("full model", study.errors("full model", 0, window))
        for method in ("galerkin", "lspg", "gnat"):
            for modes in study.sizes:
                line(f"{method} {modes}", study.errors(method, modes, window))
    print(f"LSPG against the finest Galerkin run, over {SHORT:.0%} of the time")
    for modes in study.sizes:
        line(str(modes), study.errors("lspg", modes, SHORT, study.signal("galerkin", modes, study.steps[0])))
    print("The automatic step: its error over the sweep's best, against the stored run and against the finest")
    for (method, modes), row in sorted(study.automatic.items()):
        others = [r for key, r in study.runs.items() if key[:2] == (method, modes) and r["status"] == "completed"]
        ratios = [float(row[key]) / min(float(r[key]) for r in others) for key in ("fluctuation_error", "finest_error")]
        print(
            f"  {method} {modes}: step {row['dt']}, {row['status']}, "
            f"{float(row['fluctuation_error']):.2%}, {ratios[0]:.2f}, {ratios[1]:.2f}"
        )
    for modes in study.sizes:
        steps, logarithms = study.indicator(modes)
        print(f"With {modes} modes the bound's indicator is least at a step of {steps[np.nanargmin(logarithms)]:g}")
    scales = study.time_scales
    print(
        f"Time scales from {scales[0]:.3g} to {scales[-1]:.3g}; rank correlation with the number",
        spearmanr(range(len(scales)), scales)[0],
    )


def draw(study: Study) -> None:
    figure = Figure(figsize=(12, 10), layout="constrained")
    grid = figure.subplots(3, 3).ravel()
    for k, modes in enumerate(study.sizes):
        style = {"color": f"C{k}", "marker": "o", "markersize": 4, "label": f"{modes} modes"}
        for axes, method in zip(grid, ("galerkin", "lspg", "gnat"), strict=False):
            axes.plot(study.steps, study.errors(method, modes, 1.0), **style)
            if (row := study.automatic[method, modes])["status"] != "completed":
                continue
            axes.plot(float(row["dt"]), float(row["finest_error"]), "o", color=f"C{k}", markersize=12, fillstyle="none")
        grid[3].plot(
            study.steps, study.errors("lspg", modes, SHORT, study.signal("galerkin", modes, study.steps[0])), **style
        )
        grid[4].plot(study.steps, study.errors("lspg", modes, SHORT), **style)
        grid[4].plot(study.steps, study.errors("galerkin", modes, SHORT), ":", color=f"C{k}")
        steps, logarithms = study.indicator(modes)
        grid[7].plot(steps, 10**logarithms, **style)
        for window, line in zip(WINDOWS[:-1], (":", "--"), strict=True):
            grid[5].plot(study.steps, study.errors("lspg", modes, window), line, color=f"C{k}")
    for axes in grid[:3]:
        axes.plot(study.steps[1:], study.errors("full model", 0, 1.0)[1:], color="0.6", label="full model")
    grid[6].semilogy(range(1, len(study.time_scales) + 1), study.time_scales, ".")
    grid[6].set(xlabel="mode")
    grid[8].plot(*study.truth, color="0.75", linewidth=4, label="full model")
    for method in ("galerkin", "lspg"):
        grid[8].plot(*study.signal(method, study.sizes[1], study.snapshot_step), linewidth=1, label=method)
    grid[8].set(xlabel="time", ylim=np.mean(study.truth[1]) + np.ptp(study.truth[1]) * np.array([-1, 1]))
    titles = [f"{letter}. {title}" for letter, title in zip("abcdefghi", TITLES, strict=True)]
    for k, (axes, title) in enumerate(zip(grid, titles, strict=True)):
        axes.set_title(title, fontsize="medium")
        if k not in (6, 8):
            step_axis(axes, steps.tolist() if k == 7 else study.steps, study.snapshot_step)
            axes.set_yscale("log")
    for k in (1, 8):
        grid[k].legend(frameon=False, fontsize="small")
    figure.savefig(study.out / "study.png", dpi=85)


TITLES = (
    *("Galerkin's error", "LSPG's error", "GNAT's error", "LSPG minus the finest Galerkin, first tenth"),
    *("First tenth: LSPG, and Galerkin dotted", "LSPG: first fifth dotted, two fifths dashed", "95% time scale"),
    *("The bound's indicator", "Pressure, middle basis, snapshot step"),
)

if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    print_tables(study := Study(Path(sys.argv[1])))
    draw(study)
