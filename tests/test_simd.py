"""The compiled loops against the same formula in plain Python and its derivative by hand."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from romflow.simd import cache
from romflow.simd.dual import Dual
from romflow.simd.functions import exp, log, power, smooth_abs, sqrt, vector, where
from romflow.simd.ilu import BlockIlu
from romflow.simd.loop import Loop


class Constants(NamedTuple):
    gain: float


def spring(options, constants, field, length):
    a, b = field
    force = vector([constants.gain * a[0] * b[1] / length, where(a[2] > b[2], exp(a[2]), sqrt(b[2])), log(b[0])])
    return [force, -force]


@pytest.fixture(params=[1, 4, 7])
def springs(request):
    """Edges that share nodes within a packet, in counts that do and do not fill the last one."""
    rng = np.random.default_rng(request.param)
    nodes, length = rng.integers(0, 5, (request.param, 2)), rng.uniform(1, 2, request.param)
    loop = Loop(spring, None, Constants(3.0), nodes, {"field": (3,)}, {"length": length}, accumulate=True)
    return loop, nodes, length, rng.uniform(1, 2, (5, 3))


def by_hand(nodes, length, field):
    """The sums at each node, and their (node, 3, node, 3) Jacobian."""
    sums, jacobian = np.zeros((5, 3)), np.zeros((5, 3, 5, 3))
    for (i, j), size in zip(nodes, length, strict=True):
        a, b, upper = field[i], field[j], field[i, 2] > field[j, 2]
        for node, sign in ((i, 1.0), (j, -1.0)):
            sums[node] += sign * np.array(
                [3 * a[0] * b[1] / size, np.exp(a[2]) if upper else b[2] ** 0.5, np.log(b[0])]
            )
            jacobian[node, 0, i, 0] += sign * 3 * b[1] / size
            jacobian[node, 0, j, 1] += sign * 3 * a[0] / size
            jacobian[node, 1, i if upper else j, 2] += sign * (np.exp(a[2]) if upper else 0.5 / b[2] ** 0.5)
            jacobian[node, 2, j, 0] += sign / b[0]
    return sums, jacobian


def test_values_reach_the_wanted_rows_only(springs):
    loop, nodes, length, field = springs
    out = np.zeros((3 + 1, 3))
    loop.evaluate({"field": field}, out)
    np.testing.assert_allclose(out[:3], by_hand(nodes, length, field)[0][:3], atol=1e-14)


@pytest.mark.parametrize(
    ("directions", "dtype", "bound"), [((), "f8", 1e-13), ((8,), "f8", 1e-13), ((16,), "f4", 2e-5)]
)
def test_derivatives_along_directions(springs, directions, dtype, bound):
    loop, nodes, length, field = springs
    tangents = np.random.default_rng(0).standard_normal((5, 3, *directions)).astype(dtype)
    out = np.zeros((5 + 1, 3, *directions), dtype)
    loop.differentiate({"field": field}, {"field": tangents}, out)
    np.testing.assert_allclose(out[:5], np.tensordot(by_hand(nodes, length, field)[1], tangents), atol=bound)


def test_jacobian_blocks(springs):
    loop, nodes, length, field = springs
    blocks, positions = np.zeros((25, 3, 3)), (5 * nodes[:, :, None] + nodes[:, None, :]).astype(np.int32)
    loop.assemble({"field": field}, {"field": np.tile(np.eye(3), (5, 1, 1))}, positions, blocks)
    np.testing.assert_allclose(blocks.reshape(5, 5, 3, 3).swapaxes(1, 2), by_hand(nodes, length, field)[1], atol=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (2 - x) / (1 + x * x),
        lambda x: power(x, 1 / 6),
        lambda x: smooth_abs(x - 0.5, x),
        lambda x: smooth_abs(-x, 0.1 * x),
    ],
)
def test_dual_numbers_match_differences(function):
    assert function(Dual(0.7, 1.0)).tangent == pytest.approx(
        (function(0.7 + 1e-6) - function(0.7 - 1e-6)) / 2e-6, rel=1e-8
    )


@pytest.mark.parametrize("size", [1, 4, 6])
def test_the_incomplete_factors_reproduce_the_matrix_on_its_pattern(size):
    """That property defines ILU(0). The product of the factors is recovered by inverting their solves."""
    rng, count = np.random.default_rng(size), 12
    pattern = rng.uniform(size=(count, count)) < 0.15
    rows, columns = np.nonzero(pattern | pattern.T | np.eye(count, dtype=bool))
    blocks = rng.standard_normal((len(rows), size, size)).astype(np.float32)
    # Large entries off the diagonal blocks' own diagonals call for pivoting.
    blocks[rows == columns] += 20 * np.eye(size, dtype=np.float32)[::-1]
    nodes, shifts, own = rng.permutation(count), rng.uniform(size=count), len(rows) // 2
    ilu = BlockIlu(rows, columns, np.append(np.arange(own), -1 - np.arange(len(rows) - own)), nodes, size)
    ilu.factor(blocks[:own], blocks[own:], shifts, 2.0)
    solutions = np.empty((count * size, count, size))
    for unit, solution in zip(np.eye(count * size), solutions, strict=True):
        ilu.solve(unit, solution)
    product = np.linalg.inv(solutions.reshape(count * size, -1).T).reshape(count, size, count, size)
    expected = 2 * blocks + ((rows == columns) * shifts[nodes[rows]])[:, None, None] * np.eye(size)
    np.testing.assert_allclose(product[nodes[rows], :, nodes[columns]], expected, atol=1e-4)


PROGRAM = """
import numpy as np
from romflow.simd import stencil
out = np.zeros((1, 1, 2))
stencil.Stencil(np.int32([0, 1]), np.int32([1]), np.array([[2.0]])).apply(np.array([[1.0, 1.0], [2.0, 4.0]]), out)
print(out.ravel().tolist(), sum(stencil._kernel(1, 2, 2, "d").stats.cache_hits.values()))
"""


def start_program(folder, before=""):
    environment = {**os.environ, "ROMFLOW_CACHE_DIR": str(folder)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", before + PROGRAM], env=environment, **pipes)


def compiles_afresh_with_one_warning(folder, reason, before=""):
    output, warnings = start_program(folder, before).communicate()
    assert output == "[2.0, 6.0] 0\n", warnings
    assert warnings.count(f"kernel cache {folder}/") == warnings.count(reason) == 1


def test_processes_that_compile_together_leave_a_cache_that_the_next_one_loads(tmp_path):
    for program in [start_program(tmp_path) for _ in range(3)]:
        assert program.communicate()[0].startswith("[2.0, 6.0]")
    assert start_program(tmp_path).communicate()[0] == "[2.0, 6.0] 1\n"


def test_a_cache_folder_that_cannot_be_made_does_not_stop_the_run(tmp_path):
    (tmp_path / "file").touch()
    compiles_afresh_with_one_warning(tmp_path / "file" / "cache", "no file can be made")
    assert not list(Path(cache.__file__).parent.rglob("*.nbi"))


def test_a_cache_without_room_for_a_kernel_does_not_stop_the_run(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    compiles_afresh_with_one_warning(tmp_path, "File too large", before=limit)


@pytest.mark.long
def test_a_cache_on_a_full_disk_does_not_stop_the_run_and_is_filled_later(tmp_path, small_disk):
    (tmp_path / "filling").write_bytes(bytes(4096))
    compiles_afresh_with_one_warning(tmp_path, "No space left on device")
    small_disk(10_000)
    assert [start_program(tmp_path).communicate() for _ in range(2)] == [(f"[2.0, 6.0] {n}\n", "") for n in (0, 1)]


@pytest.mark.long
def test_a_cache_file_that_is_cut_short_is_replaced(tmp_path):
    start_program(tmp_path).communicate()
    for suffix, size in (("nbi", 0), ("nbc", 100)):
        os.truncate(next(tmp_path.rglob(f"*.{suffix}")), size)
        assert [start_program(tmp_path).communicate() for _ in range(2)] == [(f"[2.0, 6.0] {n}\n", "") for n in (0, 1)]


def test_an_edit_in_a_subpackage_of_formulas_gets_a_new_cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ROMFLOW_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "simd" / "cache.py"))
    (source := tmp_path / "flow" / "conditions" / "wall.py").parent.mkdir(parents=True)
    folders = []
    for text in ("a = 1", "a = 2", "a = 1"):
        source.write_text(text)
        folders.append(cache.cache_folder.__wrapped__())
    assert folders[0] == folders[2] != folders[1]
