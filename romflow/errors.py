"""The errors that reach a user as one message and an exit status."""


class RomflowError(Exception):
    """An error whose message names its cause, so that it is shown without a traceback."""

    exit_status = 1


class InputError(RomflowError):
    """A case file, a mesh, an option or a stored result cannot be used."""

    exit_status = 2


class SolutionError(RomflowError):
    """The solution failed: negative pressure or density, or no convergence."""

    exit_status = 3
