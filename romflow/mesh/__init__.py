"""Simplex meshes: files, geometry, ordering and subdomains."""
