"""Mesh file formats. A reader turns bytes into a `RawMesh`; its errors leave the file's name to the caller."""
