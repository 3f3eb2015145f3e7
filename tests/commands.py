"""Running the `romflow` command from a test, and reading what it wrote."""

import contextlib
import io
import json
import logging
import subprocess
import sys
from pathlib import Path

import numpy as np
from ranks import mpirun

from romflow.cli.main import main

ROOT = Path(__file__).parents[1]
CI_CASE = ROOT / "configs" / "cavity_ci.toml"
EXECUTABLE = Path(sys.executable).with_name("romflow")


def settings(overrides):
    return [word for override in overrides for word in ("--set", override)]


def romflow(*arguments, set=(), ranks=None, status=0):
    """Run in this process, or on real `ranks`, and check the exit status."""
    arguments = [*map(str, arguments), *settings(set)]
    if ranks:
        result = mpirun(ranks, EXECUTABLE, *arguments, timeout=300)
    else:
        stdout, stderr = io.StringIO(), io.StringIO()
        try:
            with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
                main(arguments)
        except SystemExit as end:
            result = subprocess.CompletedProcess(arguments, end.code or 0, stdout.getvalue(), stderr.getvalue())
        finally:
            logging.getLogger("romflow").handlers.clear()
    assert result.returncode == status, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8", ndmin=1)


def history(folder):
    return np.loadtxt(folder / "history.csv", delimiter=",", skiprows=1, ndmin=2)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())
