"""The flow equations on a submesh, as a System."""
