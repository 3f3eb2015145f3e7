"""Imports run one way, and the reduced models know nothing of the flow."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "romflow"
COMMON = {"arrays", "atomic", "errors", "interrupts", "memo", "parallel", "petsc", "section", "shipped", "system"}
COMMON |= {"checkpoints", "slabs"}
NUMERICS = {"stepping", "basis", "solvers", "analysis", "rom", "bounds"}
MAY_IMPORT = {
    "simd": set(),
    "physics": {"simd"},
    "mesh": {"simd"},
    "flow": {"simd", "physics", "mesh"},
    "stepping": set(),
    "basis": set(),
    "solvers": {"simd", "stepping", "basis"},
    "analysis": {"stepping"},
    "rom": {"stepping", "solvers", "basis", "analysis"},
    "bounds": {"stepping", "solvers", "rom"},
    "store": {"mesh", "basis", "rom", "analysis"},
    "case": {"mesh", "flow", "stepping", "rom"},
    "pipeline": {"stepping", "analysis", "store", "case"},
    "results": {"flow", "analysis", "store", "case", "pipeline"},
    "stages": {"mesh", "flow", *NUMERICS, "store", "case", "pipeline", "results"},
    "report": {"mesh", "basis", "rom", "analysis", "store", "case", "results", "stages"},
    "api": {"mesh", "flow", *NUMERICS, "store", "case", "pipeline", "results", "stages"},
    "cli": {"mesh", "rom", "store", "pipeline", "stages", "report", "api"},
}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "romflow" and not name[1].startswith("__"))


@pytest.mark.parametrize("part", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")))
def test_a_package_imports_only_what_lies_below_it(part):
    assert all(part not in MAY_IMPORT[lower] for lower in MAY_IMPORT[part])
    for path in (PACKAGE / part).rglob("*.py"):
        assert set(imported_parts(path)) <= MAY_IMPORT[part] | COMMON | {part}, path


def test_only_the_command_line_names_the_world_communicator():
    assert {
        path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py") if "MPI.COMM_WORLD" in path.read_text()
    } == {"cli"}
