"""The figures of docs/steady.md, at 20 random points that took no part in training.

    python benchmarks/steady.py FOLDER [CASE ...] [derivatives] [commands]

Two of the cases need public meshes, in the folder that ROMFLOW_MESHES names. A second call finds the full runs in
FOLDER, and times them and the predictions again.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from runs import HERE, read_summary, run

import romflow
from romflow.rom.parameters import ParameterSamples
from romflow.rom.steady.estimates import InterpolatedOutputs
from romflow.store.models import open_model
from romflow.store.segments import read_checkpoint
from romflow.store.steady import load_sensitivities

SWEEP, SHAPES = (HERE.parent / "configs" / f"airfoil_{name}.toml" for name in ("sweep", "shapes"))
MESHES = Path(os.environ.get("ROMFLOW_MESHES", HERE.parents[1] / "shared" / "data" / "su2"))
TURBULENT = {"flow.model": "sa", "flow.reynolds": 2e6, "boundaries.airfoil": "no-slip", "space.limiter": "none"}
TURBULENT |= {"parameters.mach": [0.3, 0.6], "parameters.samples": 27}
CASES = {
    "sweep": (SWEEP, {}),
    "transonic": (SWEEP, {"parameters.mach": [0.72, 0.8], "parameters.angle_of_attack": [0, 2.5]}),
    "shapes": (SHAPES, {}),
    "shapes-transonic": (SHAPES, {"flow.mach": 0.7}),
    "turbulent": (SWEEP, TURBULENT | {"mesh": MESHES / "n0012_113-33.su2", "parameters.reynolds": [2e6, 6e6]}),
    "turbulent-generated": (
        SWEEP,
        TURBULENT
        | {"mesh": {"shape": "airfoil", "cells": 96, "first_spacing": 3e-5, "radius": 20}}
        | {"parameters.reynolds": [1e6, 3e6]},
    ),
    "unstructured": (
        SWEEP,
        {"mesh": MESHES / "mesh_NACA0012_inv.su2", "parameters.mach": [0.74, 0.81]}
        | {"parameters.angle_of_attack": [0.5, 2.5]},
    ),
}
#: The first outputs of these cases, which have no probes.
FORCES = ("cl", "cd", "cm")
FIRST_PREDICTION = "import sys, romflow; romflow.load_model(sys.argv[1]).predict(mach=0.6, angle_of_attack=2.0)"


def key(parameter: str) -> str:
    return f"flow.{parameter}" if parameter in ("mach", "reynolds", "angle_of_attack") else f"shapes.{parameter}.value"


def forces(outputs: list[dict], figure: str = "value") -> np.ndarray:
    return np.array([[each[name][figure] for name in FORCES] for each in outputs])


def random_points(samples: ParameterSamples) -> list[dict[str, float]]:
    return samples.from_unit(np.random.default_rng(2026).random((20, len(samples.names))))


def judge(name: str, folder: Path) -> None:
    (path, settings), out = CASES[name], folder / name
    case = romflow.load_case(path, settings, out=out)
    case.train()
    with open_model(out / "train" / "model" / "model.h5") as file:
        samples, table = file.metadata().samples, file.steady().library.outputs[..., : len(FORCES)]
    points = random_points(samples)
    full, walls, costs = [], [], []
    for number, point in enumerate(points):
        at = {key(parameter): value for parameter, value in point.items()}
        full.append(romflow.load_case(path, settings | at, out=(there := out / "truth" / str(number))).fom())
        walls.append(np.genfromtxt(there / "fom" / "surface.csv", delimiter=",", skip_header=1)[:, 4])
        with tempfile.TemporaryDirectory(dir=out) as fresh:
            costs.append(
                romflow.load_case(path, settings | at | {"solver.gradients": []}, out=fresh).fom()["core_seconds"]
            )
    model, true, spans = case.model(), forces([each["outputs"] for each in full]), np.ptp(table[:, 0], axis=0)
    predictions = [model.predict(**point) for point in points]
    found = {"default": forces([each.outputs for each in predictions])}
    for source, data in (("cubic", table[:, :1]), ("gradient-enhanced", table)):
        found[source] = np.array([InterpolatedOutputs(samples.unit(), data).at(u).values for u in samples.unit(points)])
    if "ecsw" in read_summary(out / "train" / "model")["methods"]:
        spare = case.model("ecsw")
        found["ecsw"] = forces([spare.predict(**point).outputs for point in points])

    print(f"{name}: {full[0]['nodes']} nodes, {len(table)} runs, answered by {predictions[0].answered_by}")
    errors = {source: np.abs(values - true) / spans for source, values in found.items()}
    for source, each in errors.items():
        words = (f"{force} {e.max():.3%} ({e.mean():.4%})" for force, e in zip(FORCES, each.T, strict=True))
        print(f"  {source:18} worst (mean): {', '.join(words)}")
    print(f"  mean errors below cubic's by {(errors['cubic'].mean(axis=0) / errors['default'].mean(axis=0)).round(1)}")
    estimates = forces([each.outputs for each in predictions], "error") / spans
    print(
        f"  estimates cover {np.mean(estimates >= errors['default'], axis=0)}; "
        f"their mean is {(estimates.mean(axis=0) / errors['default'].mean(axis=0)).round(1)} times the errors'"
    )
    cp = [np.sqrt(np.mean((each.surface["cp"] - wall) ** 2)) for each, wall in zip(predictions, walls, strict=True)]
    print(f"  rms error of cp: median {np.median(cp):.4f}, worst {max(cp):.4f}")
    misses, sizes = [], []
    for point, ours, theirs in zip(points, predictions, full, strict=True):
        a, b = (
            np.array([[rows[force][n] for n in samples.names] for force in FORCES]) * samples.slopes(point)
            for rows in (ours.gradients, theirs["gradients"])
        )
        misses.append(np.linalg.norm(a - b, axis=1))
        sizes.append(np.linalg.norm(b, axis=1))
    print(f"  mean error of the gradients, over their mean size: {(np.mean(misses, 0) / np.mean(sizes, 0)).round(3)}")
    ours, theirs = np.array([each.seconds for each in predictions]), np.array(costs)
    print(
        f"  {1e3 * ours.mean():.1f} ms against {theirs.mean():.2f} s: a speed-up of {theirs.mean() / ours.mean():.0f}, "
        f"at the median point {np.median(theirs / ours):.0f}, and at least {(theirs / ours).min():.0f}"
    )
    for kind in ("tangents", "adjoints"):
        shares = []
        for point in out.glob("points/*"):
            solves = read_summary(point / "sensitivities")["solves"][kind]
            shares.append(solves["core_seconds"] / solves["count"] / read_summary(point / "fom")["core_seconds"])
        print(f"  one of the {kind} over its full run: median {np.median(shares):.2f}, at most {max(shares):.2f}")


def derivatives(folder: Path) -> None:
    """At Mach 0.7 and 2.7 degrees, where there is a shock, against central differences of converged runs."""
    point, steps = {"angle_of_attack": 2.7, "mach": 0.7}, {"angle_of_attack": 1e-4, "mach": 1e-6}
    differences = {}
    for name, step in steps.items():
        ends = []
        for sign in (1, -1):
            at = {key(each): value + sign * step * (each == name) for each, value in point.items()}
            out = folder / "derivatives" / f"{name}{sign}"
            outputs = romflow.load_case(SWEEP, at | {"time.tolerance": 1e-12, "solver.gradients": []}, out=out).fom()
            ends.append((forces([outputs["outputs"]])[0], read_checkpoint(out / "fom").past[0]))
        differences[name] = [(ahead - behind) / (2 * step) for ahead, behind in zip(*ends, strict=True)]
    for ranks in (1, 3):
        options = ["parameters={points=[{angle_of_attack=2.7, mach=0.7}, {angle_of_attack=0, mach=0.5}]}"]
        stage, out = "points/angle_of_attack=2.7,mach=0.7/sensitivities", folder / "derivatives" / str(ranks)
        gradients = run("train --task 0", SWEEP, out, stage, options, ranks).summary["gradients"]
        tangents = load_sensitivities(out / stage / "sensitivities.h5")[0]
        for tangent, (name, (slopes, change)) in zip(tangents, differences.items(), strict=True):
            adjoint = np.abs(np.array([gradients[force][name] for force in FORCES]) / slopes - 1).max()
            miss = (np.linalg.norm(tangent - change, axis=0) / np.linalg.norm(change, axis=0)).max()
            print(f"by {name} on {ranks} ranks: the gradients differ by {adjoint:.1e}, the tangent by {miss:.1e}")


def commands(folder: Path) -> None:
    """What `sweep` costs as whole commands, at the same points. Nothing but the compiled kernels is reused."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as name:
        out = Path(name)
        print(f"commands: train takes {run('train', SWEEP, out, 'train/model', []).seconds:.0f} s")
        with open_model(path := out / "train" / "model" / "model.h5") as file:
            points = random_points(file.metadata().samples)
        for command, stage in (("fom", "fom"), ("rom", "rom/dwr")):
            seconds = []
            for point in points:
                at = [f"{key(parameter)}={value}" for parameter, value in point.items()]
                seconds.append(
                    run(command, SWEEP, out, stage, [*at, "solver.gradients=[]"] if command == "fom" else at).seconds
                )
            print(f"  {command}: {np.mean(seconds):.1f} s for a point")
        lines = [points[0], *(map(str, point.values()) for point in points)]
        (table := out / "points.csv").write_text("".join(",".join(line) + "\n" for line in lines))
        print(f"  rom --points: {run(f'rom --points {table}', SWEEP, out, 'rom/dwr', []).seconds:.1f} s for all")
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", FIRST_PREDICTION, path], check=True)
        print(f"  a new Python to its first prediction: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    for part in sys.argv[2:] or [*CASES, "derivatives", "commands"]:
        if other := {"derivatives": derivatives, "commands": commands}.get(part):
            other(Path(sys.argv[1]).resolve())
        elif isinstance(mesh := CASES[part][1].get("mesh"), Path) and not mesh.exists():
            print(f"{part}: skipped, since there is no {mesh}")
        else:
            judge(part, Path(sys.argv[1]).resolve())
