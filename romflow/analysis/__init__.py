"""Measures of a reduced model's quality."""
