"""Pointwise formulas, generic in their number type. No mesh loop and no MPI."""
