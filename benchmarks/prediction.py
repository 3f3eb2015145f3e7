"""The figures of docs/prediction.md for hyper-reduced models, at points that they were not trained on.

    python benchmarks/prediction.py FOLDER [cavity] [methods]

A second call finds the full runs in FOLDER.
"""

import sys
from pathlib import Path

import numpy as np
from runs import HERE, read_summary, run
from scipy.interpolate import griddata

import romflow
from romflow.rom.parameters import Parameter, ParameterSamples, label

AIRFOIL, CAVITY, SLAB = (
    HERE.parent / "configs" / f"{name}.toml" for name in ("airfoil_sweep", "cavity_mach", "cavity")
)
AIRFOIL_POINTS = [
    {"angle_of_attack": angle, "mach": mach}
    for angle, mach in np.random.default_rng(2026).uniform([0, 0.5], [4, 0.7], (20, 2)).round(3).tolist()
]
CAVITY_POINTS = [{"mach": mach} for mach in (0.557, 0.574, 0.583, 0.618, 0.627, 0.643)]
SCALED = "pod.scaling=variable"
METHODS = ("collocation", "gnat", "ecsw")


def at(point: dict) -> list[str]:
    return [f"flow.{name}={value}" for name, value in point.items()]


def full_runs(case: Path, folder: Path, points: list[dict]) -> list[dict]:
    return [run("fom", case, folder / label(p), "fom", [*at(p), "snapshots.every=0"]).summary for p in points]


def interpolated(out: Path, points: list[dict], output: str, figure: str) -> dict[str, np.ndarray]:
    """Between the training runs' outputs: piecewise linear."""
    folders = sorted((out / "points").iterdir())
    trained = [{k: float(v) for k, v in (part.split("=") for part in f.name.split(","))} for f in folders]
    samples = ParameterSamples.of(list(map(Parameter, trained[0])), trained)
    values = np.array([read_summary(each / "fom")["outputs"][output][figure] for each in folders])
    linear = griddata(samples.unit(), values, samples.unit(points)).ravel()
    return {"linear": linear, "training": values}


def cavity(folder: Path) -> None:
    out = folder / "cavity"
    run("train", CAVITY, out, "train/model", [])
    full, model = full_runs(CAVITY, folder / "cavity-truth", CAVITY_POINTS), romflow.load_model(out)
    predictions = [model.predict(**point) for point in CAVITY_POINTS]
    trained = read_summary(out / "train" / "model")
    print(
        f"cavity, {trained['modes']} modes and {trained['methods']['ecsw']['sample_nodes']} sample nodes:",
        CAVITY_POINTS,
    )
    for figure in ("frequency", "rms"):
        true = np.array([summary["outputs"]["front_wall"][figure] for summary in full])
        ours = np.array([prediction.outputs["front_wall"][figure] for prediction in predictions])
        print(f"  {figure}: {true.round(4)}")
        for name, values in (
            ("model", ours),
            ("linear", interpolated(out, CAVITY_POINTS, "front_wall", figure)["linear"]),
        ):
            print(f"    {name}: " + " ".join(f"{error:+.2%}" for error in values / true - 1))
    print(
        f"  {np.mean([p.seconds for p in predictions]):.1f} s, not {np.mean([s['core_seconds'] for s in full]):.1f} s"
    )


def methods(folder: Path) -> None:
    """Every method with the default number of sample nodes, which is the same for all."""
    run("pod", CAVITY, folder / "cavity", "pod", [])
    run("pod", AIRFOIL, folder / "airfoil", "pod", ["rom.methods=ecsw"])
    run("run", SLAB, folder / "slab", "fom", ["rom.methods=[]", SCALED])
    lifts = np.array(
        [s["outputs"]["cl"]["value"] for s in full_runs(AIRFOIL, folder / "airfoil-truth", AIRFOIL_POINTS)]
    )
    span = np.ptp(interpolated(folder / "airfoil", AIRFOIL_POINTS, "cl", "value")["training"])
    tones = np.array(
        [s["outputs"]["front_wall"]["rms"] for s in full_runs(CAVITY, folder / "cavity-truth", CAVITY_POINTS)]
    )

    def figures(model: romflow.TrainedModel, points: list[dict], output: str, figure: str) -> np.ndarray:
        try:
            return np.array([model.predict(**point).outputs[output][figure] for point in points])
        except romflow.SolutionError:
            return np.full(len(points), np.nan)

    for sampling, chosen in (("greedy", METHODS), ("q-deim", METHODS[:2])):
        options = [f"hyper.sampling={sampling}", "hyper.attempts=1", "hyper.tolerance=1e9", "rom.methods=gnat", SCALED]
        for case, name in ((SLAB, "slab"), (AIRFOIL, "airfoil"), (CAVITY, "cavity")):
            run("train", case, folder / name, "train/model", options)
        for method in chosen:
            replay = run(f"rom --method {method}", SLAB, folder / "slab", f"rom/{method}", options).summary
            wing, tone = (romflow.load_model(folder / name, method) for name in ("airfoil", "cavity"))
            sizes = [
                read_summary(folder / name / "train" / "model")["methods"][method] for name in ("airfoil", "cavity")
            ]
            print(
                f"{method}, {sampling}: slab {replay['errors']['front_wall']['fluctuation']:.2%} ({replay['status']}) "
                f"in {replay['core_seconds']:.2f} s on {replay['sample_nodes']} nodes; "
                f"lift {np.abs(figures(wing, AIRFOIL_POINTS, 'cl', 'value') - lifts).max() / span:.2%}; "
                f"rms {np.abs(figures(tone, CAVITY_POINTS, 'front_wall', 'rms') / tones - 1).max():.1%}; "
                f"sample nodes and meshes {[(each['sample_nodes'], each['sample_mesh_nodes']) for each in sizes]}"
            )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    for part in sys.argv[2:] or ["cavity", "methods"]:
        {"cavity": cavity, "methods": methods}[part](Path(sys.argv[1]).resolve())
