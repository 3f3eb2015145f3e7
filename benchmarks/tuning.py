"""Self-tuned models on data that they have not seen: the figures of docs/tuning.md.

    python benchmarks/tuning.py FOLDER [fine] [modes] [maps] [mach] [large]

All runs take one core. The full runs stay in FOLDER, where a second call finds them: `large`
takes half an hour and 8 GB for its own, `mach` a quarter of an hour, and the others share one of four minutes.
"""

import json
import sys
from collections.abc import Iterable
from pathlib import Path

from runs import HERE, cavity, run

from romflow.analysis.waveforms import Signals, statistics_errors, waveform_errors
from romflow.store.histories import read_history

FINE, LARGE, OUTPUTS = HERE / "fine_cavity.toml", HERE / "large_cavity.toml", ["front_wall", "cl", "cd"]
#: Three periods, and then two.
FINE_KEYS = ["pod.end=15.8", "rom.end=26.3", "rom.accuracy=0.05"]
LARGE_KEYS = ["pod.end=15.65", "rom.end=26.1", "rom.accuracy=0.1"]


def read_summary(folder: Path) -> dict:
    return json.loads((folder / "summary.json").read_text())


def percents(errors: Iterable[float]) -> str:
    return " / ".join(f"{error:.1%}" for error in errors)


def seconds_per_time(summary: dict) -> float:
    return summary["core_seconds"] / summary["time"]


def report_training(out: Path, runs: list[Path]) -> None:
    """Beside the full runs up to the end of their snapshots, without their start-up."""
    basis, model = read_summary(out / "pod"), read_summary(out / "train" / "model")
    tuning = model["tuning"]
    full = tuning["forecast"]["trained_until"] * sum(seconds_per_time(read_summary(each / "fom")) for each in runs)
    print({key: tuning[key] for key in ("trial_map", "bases", "modes", "sample_nodes", "scheme", "dt", "reached")})
    print(f"  held out {tuning['error']:.1%}, split", {k: v and round(v, 3) for k, v in tuning["split"].items()})
    cost = basis["seconds"] + model["seconds"]
    print(f"  POD {basis['seconds']:.0f} s and tuning {model['seconds']:.0f} s: {cost / full:.2f} of the full runs")


def predict_in_time(case: Path, out: Path, keys: list[str], baselines: bool = False) -> dict:
    full = run("run", case, out, "fom", [*keys, f"rom.baselines={str(baselines).lower()}"]).summary
    report_training(out, [out])
    ours = read_summary(out / "rom" / "ecsw")
    errors = (each["fluctuation"] for each in ours["prediction_errors"].values())
    speed_up = seconds_per_time(full) / seconds_per_time(ours)
    print(f"  prediction {percents(errors)}, stated {ours['expected_error']:.1%}, speed-up {speed_up:.0f}")
    print((out / "comparison.csv").read_text() * baselines, end="")
    return ours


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
    report_training(out, points := sorted((out / "points").iterdir()))
    for value in (0.57, 0.585, 0.625):
        own, name = [f"flow.mach={value}"], f"mach-{value}"
        full = run("fom", FINE, folder / name, "fom", [keys[0], *own]).summary
        ours = run(f"rom --name {name}", FINE, out, f"rom/{name}", [*keys, *own, "rom.end=19"]).summary
        true = Signals.of(read_history(folder / name / "fom"), OUTPUTS).between(5.3, 15.8)
        nearest = min(points, key=lambda point: abs(float(point.name.partition("=")[2]) - value))
        speed_up = seconds_per_time(full) / seconds_per_time(ours)
        print(f"Mach {value}: stated {ours['expected_error']:.1%}, speed-up {speed_up:.0f}")
        for label, stored in (("model", out / "rom" / name), ("nearest run", nearest / "fom")):
            signals = Signals.of(read_history(stored), OUTPUTS)
            errors = statistics_errors(signals, true, true.period)
            print(
                f"  {label}: waveform {percents(waveform_errors(signals, true, true.period))}, "
                f"rms {percents(errors['rms'])}, frequency {percents(errors['frequency'])}"
            )


def large(folder: Path) -> None:
    predict_in_time(LARGE, folder / "large", [f"mesh={cavity(folder, 0.0036)}", *LARGE_KEYS])


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    parts = {part.__name__.replace("_", "-"): part for part in (fine, modes, maps, mach, large)}
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or parts:
        print(f"== {name}", flush=True)
        parts[name](Path(sys.argv[1]).resolve())
