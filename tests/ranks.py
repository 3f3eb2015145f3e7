"""Run a command on several MPI ranks from a test."""

import os
import subprocess
from pathlib import Path

import pytest

PROGRAMS = Path(__file__).parent / "programs"

# What MPI leaves in the environment of a process that has initialised it. A launcher that inherits these
# takes itself for a part of that process's job.
_JOB_PREFIXES = ("OMPI_", "OPAL_", "ORTE_", "PRTE_", "PMIX_", "PMI_", "HYDRA_")

# Settings go through the environment, since each launcher ignores the others' variables but refuses their options.
_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",  # all ranks are on this machine, and probing for a fast network takes long
    "OMPI_MCA_rmaps_base_oversubscribe": "1",  # Open MPI 4
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # Open MPI 5
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",  # MPICH
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}


def clean_environment():
    """The environment for a process that starts an MPI job of its own."""
    return {name: value for name, value in os.environ.items() if not name.startswith(_JOB_PREFIXES)} | _SETTINGS


def mpirun(ranks, *command, timeout=120, cwd=None):
    """Run `command` on `ranks` ranks, and return its exit status and its output as text.

    After `timeout` seconds the job is ended and the calling test fails.
    """
    arguments = ["mpirun", "-n", str(ranks), *map(str, command)]
    with subprocess.Popen(
        arguments,
        cwd=cwd,
        env=clean_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as launcher:
        try:
            stdout, stderr = launcher.communicate(timeout=timeout)
        except subprocess.TimeoutExpired as expired:
            output = b"".join(part or b"" for part in (expired.stdout, expired.stderr)).decode(errors="replace")
            pytest.fail(f"{' '.join(arguments)} did not end within {timeout} s:\n{output}")
        finally:
            _end(launcher)
    return subprocess.CompletedProcess(arguments, launcher.returncode, stdout, stderr)


def _end(launcher):
    """Stop a launcher that still runs, first by the signal that it passes on to its ranks."""
    launcher.terminate()
    try:
        launcher.wait(timeout=10)
    except subprocess.TimeoutExpired:
        launcher.kill()
