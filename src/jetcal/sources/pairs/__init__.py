"""Passes over pairs of single jets, which arrays and ntuples have in common."""
