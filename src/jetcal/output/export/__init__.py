"""Calibrations in the formats that analyses read."""
