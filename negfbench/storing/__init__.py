"""Storing runs: the HDF5 layout, checkpoints and resuming."""
