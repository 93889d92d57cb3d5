"""Pairs of jets read from the events of ntuples."""
