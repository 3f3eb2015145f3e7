"""Galerkin, LSPG and hyper-reduced models of any System."""
