"""Self-tuned models on data that they have not seen: the figures of docs/tuning.md.

    python benchmarks/tuning.py FOLDER [demo] [fine] [modes] [maps] [mach] [large]

All runs take one core. The full runs stay in FOLDER, where a second call finds them: `large`
takes half an hour and 8 GB for its own, `mach` a quarter of an hour, and the others share one of four minutes.
Costs are set against one period of the full model, which each call times afresh.
"""

import csv
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from statistics import median

from runs import HERE, cavity, read_summary, run

import romflow
from romflow.analysis.waveforms import Signals, statistics_errors, waveform_errors
from romflow.store.histories import read_history

FINE, LARGE, OUTPUTS = HERE / "fine_cavity.toml", HERE / "large_cavity.toml", ["front_wall", "cl", "cd"]
DEMO, PERIOD = HERE.parent / "configs" / "demo.toml", 5.25
#: Three periods, and then two.
FINE_KEYS = ["pod.end=15.8", "rom.end=26.3", "rom.accuracy=0.05"]
LARGE_KEYS = ["pod.end=15.65", "rom.end=26.1", "rom.accuracy=0.1"]


def percents(errors: Iterable[float]) -> str:
    return " / ".join(f"{error:.1%}" for error in errors)


def seconds_per_time(summary: dict) -> float:
    return summary["core_seconds"] / summary["time"]


@cache
def full_cost(case: Path, out: Path, *keys: str) -> float:
    """The full model's seconds for a unit of time, over one period from the start-up in `out`, with no snapshots."""
    with tempfile.TemporaryDirectory(dir=out.parent) as name:
        for stage in ("mesh", "startup"):
            shutil.copytree(out / stage, Path(name) / stage)
        overrides = [*keys, f"time.end={PERIOD}", "snapshots.every=0"]
        return seconds_per_time(run("fom", case, Path(name), "fom", overrides).summary)


def report_training(out: Path, cost_of_runs: float) -> None:
    """Beside the full runs up to the end of their snapshots, without their start-up."""
    basis, model = read_summary(out / "pod"), read_summary(out / "train" / "model")
    tuning = model["tuning"]
    full = tuning["forecast"]["trained_until"] * cost_of_runs
    print({key: tuning[key] for key in ("trial_map", "bases", "modes", "sample_nodes", "scheme", "dt", "reached")})
    print(f"  held out {tuning['error']:.1%}, split", {k: v and round(v, 3) for k, v in tuning["split"].items()})
    cost = basis["seconds"] + model["seconds"]
    print(f"  POD {basis['seconds']:.0f} s and tuning {model['seconds']:.0f} s: {cost / full:.2f} of the full runs")


def predict_in_time(case: Path, out: Path, keys: list[str], baselines: bool = False) -> dict:
    stored = run("run", case, out, "fom", [*keys, f"rom.baselines={str(baselines).lower()}"]).summary
    full = full_cost(case, out, *(key for key in keys if key.startswith("mesh=")))
    report_training(out, full)
    ours = read_summary(out / "rom" / "ecsw")
    errors = (each["fluctuation"] for each in ours["prediction_errors"].values())
    speed_up = full / seconds_per_time(ours)
    print(f"  prediction {percents(errors)}, stated {ours['expected_error']:.1%}, speed-up {speed_up:.0f}")
    if baselines:
        with (out / "comparison.csv").open() as file:
            for row in list(csv.DictReader(file))[2:]:
                print(
                    f"  {row['method']} {row['modes']}: {float(row['fluctuation_error']):.1%}, "
                    f"at worst {float(row['worst_error']):.1%}, "
                    f"speed-up {float(row['core_speed_up']) * full / seconds_per_time(stored):.1f}"
                )
    return ours


def demo(folder: Path) -> None:
    """The demo's costs from the end of its start-up, as whole commands and from Python. It keeps nothing."""
    with tempfile.TemporaryDirectory(dir=folder) as name:
        out = Path(name)
        start_up = run("fom", DEMO, out, "fom", ["time.end=0.02"]).seconds
        shutil.rmtree(out / "fom")
        full, training = run("fom", DEMO, out, "fom", []), run("train", DEMO, out, "train/model", [])
        print(f"  start-up {start_up:.0f} s, POD and tuning {training.seconds:.0f} s")
        print(f"  fom: {full.seconds:.0f} s, of which its steps take {full.summary['core_seconds']:.0f} s")
        runs = [run(f"rom --name {number}", DEMO, out, f"rom/{number}", []) for number in range(5)]
        model, seconds = romflow.load_model(out), []
        for _ in runs:
            start = time.perf_counter()
            model.predict(end=full.summary["time"])
            seconds.append(time.perf_counter() - start)
        print(f"  medians of five: rom {median(each.seconds for each in runs):.1f} s, predict {median(seconds):.2f} s")
        errors = (each["fluctuation"] for each in runs[0].summary["prediction_errors"].values())
        print(f"  prediction {percents(errors)}, stated {runs[0].summary['expected_error']:.1%}")


def fine(folder: Path) -> None:
    predict_in_time(FINE, folder / "fine", FINE_KEYS, baselines=True)


def modes(folder: Path) -> None:
    """Half and twice the chosen modes, with the other choices as they were made. The sample is fitted anew."""
    chosen = predict_in_time(FINE, folder / "fine", FINE_KEYS)
    keys = [*FINE_KEYS, f"rom.dt={chosen['dt']}", f"rom.scheme={chosen['scheme']}"]
    for count in (chosen["modes"] // 2, 2 * chosen["modes"]):
        predict_in_time(FINE, folder / "fine", [*keys, f"rom.modes={count}"])


def maps(folder: Path) -> None:
    for kind in ("affine", "rbf"):
        predict_in_time(FINE, folder / "fine", [*FINE_KEYS, f"pod.trial_map={kind}"])


def mach(folder: Path) -> None:
    """The waveforms are compared over the last two of three periods."""
    out, keys = folder / "mach", ["time.end=15.8", "parameters={mach = [0.55, 0.65], samples = 3}", "rom.accuracy=0.05"]
    run("train", FINE, out, "train/model", keys)
    points, costs = sorted((out / "points").iterdir()), []
    for value in (0.57, 0.585, 0.625):
        own, name = [f"flow.mach={value}"], f"mach-{value}"
        run("fom", FINE, folder / name, "fom", [keys[0], *own])
        costs.append(full_cost(FINE, folder / name, *own))
        ours = run(f"rom --name {name}", FINE, out, f"rom/{name}", [*keys, *own, "rom.end=19"]).summary
        true = Signals.of(read_history(folder / name / "fom"), OUTPUTS).between(5.3, 15.8)
        nearest = min(points, key=lambda point: abs(float(point.name.partition("=")[2]) - value))
        speed_up = costs[-1] / seconds_per_time(ours)
        print(f"Mach {value}: stated {ours['expected_error']:.1%}, speed-up {speed_up:.0f}")
        for label, stored in (("model", out / "rom" / name), ("nearest run", nearest / "fom")):
            signals = Signals.of(read_history(stored), OUTPUTS)
            errors = statistics_errors(signals, true, true.period)
            print(
                f"  {label}: waveform {percents(waveform_errors(signals, true, true.period))}, "
                f"rms {percents(errors['rms'])}, frequency {percents(errors['frequency'])}"
            )
    report_training(out, len(points) * sum(costs) / len(costs))


def large(folder: Path) -> None:
    predict_in_time(LARGE, folder / "large", [f"mesh={cavity(folder, 0.0036)}", *LARGE_KEYS])


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    parts = {part.__name__: part for part in (demo, fine, modes, maps, mach, large)}
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or parts:
        print(f"== {name}", flush=True)
        parts[name](Path(sys.argv[1]).resolve())
