"""romflow across hosts that are network namespaces of this machine, with TCP between them. Run it as root.

    python benchmarks/hosts.py [chain] [failures] [delay] [--hosts 3] [--delays 0 0.25 0.5 1 2]

chain      The whole of `small_chain.toml` gives the answer of one host.
failures   A host dies during the full run. The job must end on all others, and resume with nothing lost.
delay      The full model's step with so many milliseconds added to each packet, beside the model of the manual.
"""

import argparse
import math
import os
import re
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from chains import CASE, Loss, checked_ledger, largest_difference
from namespaces import Network, network, obstacle
from runs import HERE, ROMFLOW, cavity, read_summary, run

from romflow.errors import RomflowError
from romflow.store.histories import read_history
from romflow.store.segments import last_step

JOB_SECONDS = 600.0
# In the scaling model of docs/performance.md: the seconds for each node and step.
ARITHMETIC = 6e-6
TIMED_STEPS = 40
# Prints each rank's host, and half the median time of a round trip between the first two.
PROBE = """
import socket, statistics
from mpi4py import MPI
comm, times, byte = MPI.COMM_WORLD, [], bytearray(1)
for _ in range(200 if comm.rank < 2 else 0):
    start = MPI.Wtime()
    for call in (comm.Send, comm.Recv)[:: -1 if comm.rank else 1]:
        call(byte, 1 - comm.rank)
    times.append(MPI.Wtime() - start)
names = comm.gather(socket.gethostname())
if names:
    print(*names, statistics.median(times) / 2)
"""


def launcher_settings() -> dict[str, str]:
    """Those of slurm/job.sbatch, by which Open MPI notices a silent host. As there, the environment comes first."""
    found = re.findall(r"(OMPI_MCA_\w+)=\$\{\1:-(\d+)\}", (HERE.parent / "slurm" / "job.sbatch").read_text())
    return {name: os.environ.get(name, value) for name, value in found}


def within(seconds: float, condition: Callable[[], Any]) -> bool:
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return bool(met)


def complete(hosts: Network, command: Sequence[Any], log: Path) -> str:
    """Run a command on all hosts, and return what it has printed."""
    job = hosts.mpirun(command, log)
    if not within(JOB_SECONDS, lambda: job.poll() is not None) or job.returncode:
        raise Loss(f"{' '.join(map(str, command))} has not succeeded:\n{log.read_text()}")
    return log.read_text()


def latency(hosts: Network, folder: Path) -> float:
    """MPI's, in seconds. It also makes sure that each rank is on a host of its own."""
    *names, seconds = complete(hosts, [sys.executable, "-c", PROBE], folder / "job.log").splitlines()[-1].split()
    if names != [host.name for host in hosts.hosts]:
        raise Loss(f"the ranks have run on {names}")
    return float(seconds)


def chain(folder: Path, options: argparse.Namespace) -> None:
    run("run", CASE, folder / "one", "fom", [])
    with network(options.hosts) as hosts:
        latency(hosts, folder)
        complete(hosts, [ROMFLOW, "run", CASE, "--out", folder / "several"], folder / "job.log")
    difference = largest_difference(folder / "several", folder / "one")
    print(f"The chain on {options.hosts} hosts is within {difference:.1e} of that on one.", flush=True)


def lose_host(hosts: Network, victim: int, silent: bool, out: Path, options: argparse.Namespace) -> str:
    """Fail a host a while after the full run's first checkpoint, and resume. Returns what has happened."""
    command, log = [ROMFLOW, "fom", CASE, "--out", out], out.with_name("job.log")
    job = hosts.mpirun([*command, "--set", "time.end=100"], log, {} if options.defaults else launcher_settings())
    within(JOB_SECONDS, lambda: job.poll() is not None or last_step(out / "fom") >= 0)
    ledger = checked_ledger(out, {})
    time.sleep(0.5)
    if job.poll() is not None or "fom" not in ledger:
        raise Loss(f"the full run has not come to a checkpoint and gone on:\n{log.read_text()}")
    if silent:
        hosts.cut(hosts.hosts[victim])
    hosts.hosts[victim].kill()
    start = time.monotonic()
    if not within(options.patience, lambda: not any(host.processes() for host in hosts.hosts)):
        raise Loss(f"the job still runs {options.patience:.0f} s after the death of host{victim}")
    seconds, ledger, step = time.monotonic() - start, checked_ledger(out, ledger), last_step(out / "fom")
    if job.wait() == 0:
        raise Loss("the launcher has reported a success")

    end = f"time.end={read_history(out / 'fom')['time'][1] * (step + 10)}"
    with network(options.hosts) as mended:
        complete(mended, [*command, "--set", end], log)
    checked_ledger(out, ledger)
    run("fom", CASE, unbroken := out.with_name(f"{out.name}-unbroken"), "fom", [end])
    return (
        f"all processes had ended after {seconds:.0f} s, mpirun with status {job.returncode}; "
        f"resumed after step {step}, to within {largest_difference(out, unbroken):.1e} of an unbroken run"
    )


def failures(folder: Path, options: argparse.Namespace) -> None:
    for victim, which in ((options.hosts - 1, "The last host"), (0, "The host of mpirun")):
        for silent, fate in ((False, "is killed"), (True, "is cut off and killed")):
            with network(options.hosts) as hosts:
                outcome = lose_host(hosts, victim, silent, folder / f"lost-{victim}-{silent}", options)
            print(f"{which} {fate}: {outcome}.", flush=True)


def modelled_latencies(gmres: float, ranks: int) -> float:
    """Those of a step with so many GMRES iterations: its halo exchanges, and its global operations."""
    return 2.0 * gmres + 6.0 + (2.0 * gmres + 20.0) * math.log2(ranks)


def delay(folder: Path, options: argparse.Namespace) -> None:
    """All times but the latency's are per step. The model is given the latency that was measured."""
    case = [HERE / "impulsive_cavity.toml", "--set", f"mesh={cavity(folder, options.size)}"]
    case += ["--set", f"time.end={0.005 * TIMED_STEPS}"]
    print("added (ms)  latency (ms)  step (ms)  model (ms)  Newton  GMRES", flush=True)
    latencies, steps = [], []
    for number, added in enumerate([None, *options.delays]):
        with network(options.hosts, added and 1e-3 * added) as hosts:
            latencies.append(latency(hosts, folder))
            complete(hosts, [ROMFLOW, "fom", *case, "--out", folder / f"delay-{number}"], folder / "job.log")
        summary = read_summary(folder / f"delay-{number}" / "fom")
        seconds, newton, gmres = (
            summary[key] / summary["steps"] for key in ("solve_seconds", "newton_iterations", "gmres_iterations")
        )
        steps.append(seconds)
        waits = modelled_latencies(gmres, options.hosts)
        model = summary["nodes"] * ARITHMETIC / options.hosts + waits * latencies[-1]
        print(
            f"{'bridge' if added is None else added:>10}  {1e3 * latencies[-1]:12.3f}  {1e3 * seconds:9.1f}  "
            f"{1e3 * model:10.1f}  {newton:6.1f}  {gmres:5.1f}",
            flush=True,
        )
    if len(set(options.delays)) > 1:
        slope, rest = np.polyfit(latencies[1:], steps[1:], 1)
        print(
            f"With {summary['nodes'] // options.hosts} nodes on each of {options.hosts} hosts a step takes "
            f"{1e3 * rest:.1f} ms and {slope:.0f} latencies. The model has {waits:.0f}."
        )


def main() -> None:
    parts = {part.__name__: part for part in (chain, failures, delay)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--hosts", type=int, default=3, choices=range(2, 17), metavar="N")
    parser.add_argument("--delays", type=float, nargs="+", default=[0.0, 0.25, 0.5, 1.0, 2.0], metavar="MS")
    parser.add_argument("--size", type=float, default=0.016, help="of the cells, with a delay")
    parser.add_argument("--patience", type=float, default=180.0, help="the seconds in which a broken job must end")
    parser.add_argument("--defaults", action="store_true", help="do without the launcher settings of job.sbatch")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()}: choose from {', '.join(parts)}")
    if reason := obstacle():
        sys.exit(f"hosts.py {reason}")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    with tempfile.TemporaryDirectory() as name:
        for part in options.parts or parts:
            parts[part](Path(name), options)


if __name__ == "__main__":
    try:
        main()
    except (Loss, RomflowError) as error:
        sys.exit(f"FAILED: {error}")
