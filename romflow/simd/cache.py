"""Compiling with Numba into a cache on disk that many processes can share."""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core.caching import FunctionCache

log = logging.getLogger("romflow")

# Numba looks only at the file of the outermost function. Kernels take formulas from all of these packages.
_KERNEL_PACKAGES = ("simd", "physics", "flow", "mesh")


@functools.cache
def cache_folder() -> Path:
    """Where compiled kernels go: a folder for this source, this Numba and this processor.

    It lies under `ROMFLOW_CACHE_DIR`, or else under the user's cache folder, never in the installation.
    """
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.binding.get_host_cpu_features().flatten()}".encode())
    for package in _KERNEL_PACKAGES:
        for source in sorted((Path(__file__).parents[1] / package).rglob("*.py")):
            digest.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("ROMFLOW_CACHE_DIR") or Path(user_cache, "romflow"), digest.hexdigest()[:16]).absolute()


class _Cache(FunctionCache):
    """One function's cache, whose failures cost a compilation and never the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):
            # Numba does not sync its files, so a node's crash can cut them short. An empty index lets them be replaced.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            _warn_once(error.strerror)
        except (EOFError, pickle.UnpicklingError):
            _warn_once("a file is damaged")


@functools.cache
def _warn_once(reason: str) -> None:
    log.warning(
        "cannot write to the kernel cache %s (%s), so each run compiles afresh: choose another ROMFLOW_CACHE_DIR",
        cache_folder(),
        reason,
    )


def _cache_of(function: Callable[..., Any]) -> _Cache | None:
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())  # type: ignore[attr-defined]
    try:
        # Numba raises this where it can write nowhere. Before that it tries places where an edit would go unnoticed.
        with contextlib.suppress(RuntimeError):
            if Path((cache := _Cache(function)).cache_path).is_relative_to(cache_folder()):
                return cache
    finally:
        numba.config.CACHE_DIR = usual  # type: ignore[attr-defined]
    _warn_once("no file can be made there")
    return None


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`numba.njit`, cached on disk where that is possible.

    The function cannot allocate, since reference counting is off. Call the result with one signature only. Numba
    replaces its cache files atomically, but two processes that add different signatures to one function's index at
    once can give them the same file.
    """
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, _nrt=False)(function)  # type: ignore[call-overload]
    if cache := _cache_of(function):
        dispatcher._cache = cache
    return dispatcher


def specialised(template: Callable[..., Any], variant: str, **names: Any) -> Callable[..., Any]:
    """Compile a copy of `template` in which the global `names` are replaced. `variant` must identify the copy."""
    name = f"{template.__name__}_{hashlib.sha256(variant.encode()).hexdigest()[:16]}"
    copy = types.FunctionType(template.__code__, {**template.__globals__, **names}, name)
    copy.__qualname__ = name
    return compiled(copy)
