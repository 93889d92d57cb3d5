"""Runs a pass over the jets on threads or on Dask, with progress and checkpoints."""
