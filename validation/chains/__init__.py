"""The grid for chains: sharp detectors, calibrated with the options of the README."""
