"""Parallel TSQR and proper orthogonal decomposition."""
