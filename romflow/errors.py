"""The errors that reach a user as one message and an exit status."""

import difflib
import errno
from collections.abc import Iterable
from typing import Any


class RomflowError(Exception):
    """An error whose message names its cause, so that it is shown without a traceback."""

    exit_status = 1


class InputError(RomflowError):
    """A case file, a mesh, an option or a stored result cannot be used."""

    exit_status = 2


class SolutionError(RomflowError):
    """The solution failed: negative pressure or density, or no convergence."""

    exit_status = 3
    #: From the Python API's solvers, the steps before the failure.
    trajectory: Any = None


class Interrupted(RomflowError):
    """A signal or the wall-time limit has stopped the work at a checkpoint."""

    exit_status = 75


def file_error(error: OSError) -> InputError:
    place = f" {error.filename}: {error.strerror}" if error.filename else f": {error.strerror or error}"
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return InputError(f"cannot read or write{place}" + ". Make room, and the same command resumes" * full)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The nearest of `choices` to a misspelt word, or else all of them."""
    by_lower = {choice.lower(): choice for choice in choices}
    for near in difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"did you mean '{by_lower[near]}'?"
    return "choose from " + ", ".join(f"'{choice}'" for choice in by_lower.values())
