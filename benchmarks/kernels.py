"""How far the full model's main kernels are from this machine's limits of arithmetic and of memory, on one core.

    python benchmarks/kernels.py [--mesh cavity_21k.su2]

A kernel's operations are counted in its optimised LLVM code, and its bytes are those of its arrays, each moved once.
The limits are those of a large product of matrices, and of a dot product of arrays as large as the ILU factors.
"""

import argparse
import os
import re
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from runs import HERE, cavity
from threadpoolctl import threadpool_limits

MESH = HERE.parents[1] / "shared" / "bench" / "cavity_21k.su2"


def seconds(work: Callable[[], Any]) -> float:
    work()
    return min(timeit.repeat(work, number=5, repeat=9)) / 5


def operations(kernel: Any) -> int:
    """For one entity: the vector instructions in the loop's body. A division or a root counts as one."""
    (code,) = kernel.inspect_llvm().values()
    return len(re.findall(r"= (?:f(?:add|sub|mul|div) [a-z ]*<|[a-z ]*call [^\n]*@llvm\.sqrt\.v)", code))


def measure(mesh: Path) -> None:
    from mpi4py import MPI

    from romflow.case.loading import load_case
    from romflow.flow.outline import whole_submesh
    from romflow.flow.system import FlowSystem
    from romflow.mesh.files import read_mesh
    from romflow.mesh.graph import reorder
    from romflow.solvers.newton import Newton

    problem = load_case(HERE / "impulsive_cavity.toml").problem(3)
    system = FlowSystem(problem, whole_submesh(problem, reorder(read_mesh(mesh))))
    newton, state = Newton(system, MPI.COMM_SELF), system.free_stream_state()
    newton.warm_up(state)
    ilu, peaks = newton.krylov._preconditioner._ilu, {}
    for kind in "df":
        square = np.ones((1500, 1500), kind)
        peaks[kind] = 2 * 1500**3 / seconds(lambda square=square: square @ square)
    first, second = np.ones((2, ilu._blocks.nbytes // 16))
    bandwidth = 2 * first.nbytes / seconds(lambda: first @ second)
    print(f"limits: {peaks['d'] / 1e9:.0f} Gflop/s, {peaks['f'] / 1e9:.0f} in single; {bandwidth / 1e9:.1f} GB/s")

    def report(name: str, kind: str, time: float, flops: float, size: float) -> None:
        shares = f"{flops / time / peaks[kind]:.0%} of the arithmetic, {size / time / bandwidth:.0%} of the memory"
        print(f"{name:<36}{1e3 * time:6.2f} ms  {shares}")

    values, tangents = system._singles
    for name, loop in (("edges", system._loops.convection), ("cells", system.geometry.diffusion[0])):
        read = sum(system._values[field].nbytes for field in (*loop._names, "net", "net"))
        time = seconds(lambda loop=loop: loop.evaluate(system._values, system._values["net"]))
        size = loop._nodes.nbytes + loop._geometry.nbytes + read
        report(f"residual, {name}", "d", time, loop.count * operations(loop._kernels["value", 0, "d"]), size)
        time = seconds(lambda loop=loop: loop.differentiate(values, tangents, tangents["net"]))
        size = sum(array.nbytes for array in loop._single) + read - system._values["net"].nbytes
        report(f"Jacobian's action, {name}", "f", time, loop.count * operations(loop._kernels["tangent", 0, "f"]), size)
    time = seconds(lambda: ilu.solve(state, np.empty_like(state)))
    report("ILU solve", "f", time, 2 * ilu._blocks.size, ilu._blocks.nbytes + ilu._columns.nbytes + 3 * state.nbytes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", type=Path, default=MESH)
    mesh = parser.parse_args().mesh
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        # Only a kernel that has just been compiled shows its code.
        os.environ["ROMFLOW_CACHE_DIR"] = folder
        measure(mesh if mesh.exists() else cavity(Path(folder), 0.006))


if __name__ == "__main__":
    main()
