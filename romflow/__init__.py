"""Fast reduced-order models of turbulent compressible flow.

The public API is what this module lists. Everything else in the package is internal and may change.
"""

from romflow.errors import InputError, RomflowError, SolutionError

__version__ = "0.1.0"
__all__ = ["InputError", "RomflowError", "SolutionError", "__version__"]
