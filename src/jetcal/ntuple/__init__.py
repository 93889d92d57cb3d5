"""Pairs of jets read from ROOT, Parquet and npz files."""
