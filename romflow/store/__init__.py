"""HDF5 files that any number of ranks can read."""
