"""The tones of the cavity with a span, beside Rossiter's.

    python benchmarks/tones.py FOLDER

It runs configs/cavity_span.toml on two ranks, and goes on after a break. Rossiter's modes are
f L / U = (m - 0.25) / (M + 1 / 0.57). A tone is a peak of Welch's spectrum that stands out from both its sides.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from runs import HERE, run
from scipy import signal

import romflow

CASE, MACH, PROBES = HERE.parent / "configs" / "cavity_span.toml", 0.6, ("front_wall", "rear_wall")
ROSSITER = (np.arange(1, 5) - 0.25) / (MACH + 1.0 / 0.57)
SEGMENT_TIME, PROMINENCE_DB, HIGHEST_FREQUENCY = 16.0, 6.0, 2.0


def spectrum(times: np.ndarray, cp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and the density of the pressure coefficient in decibels."""
    dt = times[1] - times[0]
    length = min(round(SEGMENT_TIME / dt), len(times))
    frequencies, density = signal.welch(cp, 1.0 / dt, nperseg=length, noverlap=3 * length // 4, nfft=16 * length)
    shown = frequencies <= HIGHEST_FREQUENCY
    return frequencies[shown], 10.0 * np.log10(density[shown])


def main(out: Path) -> None:
    summary = run("fom", CASE, out, "fom", [], ranks=2).summary
    print({key: summary[key] for key in ("nodes", "steps", "time", "solve_seconds")})
    history = np.genfromtxt(out / "fom" / "history.csv", delimiter=",", names=True)
    axes = (figure := Figure(figsize=(8.0, 3.4), layout="constrained")).subplots()
    for probe in PROBES:
        cp = (history[probe] - 1.0) / (0.7 * MACH**2)
        frequencies, levels = spectrum(history["time"], cp)
        axes.plot(frequencies, levels, label=probe)
        print(f"{probe}: the rms of cp is {cp.std():.3f}")
        for peak in signal.find_peaks(levels, prominence=PROMINENCE_DB)[0]:
            mode = np.abs(np.log(frequencies[peak] / ROSSITER)).argmin()
            print(
                f"  a tone at {frequencies[peak]:.3f}, {levels.max() - levels[peak]:.0f} dB below the strongest: "
                f"{frequencies[peak] / ROSSITER[mode] - 1:+.1%} from mode {mode + 1}"
            )
    axes.vlines(ROSSITER, *axes.get_ylim(), "0.5", "--", label="Rossiter", linewidth=0.8)
    axes.set(xlabel="f L / U", ylabel="spectral density of cp, in dB")
    axes.legend(frameon=False)
    figure.savefig(out / "tones.png", dpi=100)

    case = romflow.load_case(CASE, out=out)
    x, y, _ = case.points.T
    inside = case.fields("fom")["velocity"][(x > 0.0) & (x < 1.0) & (y < 0.0)]
    print("The rms of each velocity in the cavity, at the end:", np.sqrt(np.mean(inside**2, axis=0)).round(4))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    main(Path(sys.argv[1]).resolve())
