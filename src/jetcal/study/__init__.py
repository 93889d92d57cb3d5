"""Whole studies: settings, the passes over the jets and their results."""
