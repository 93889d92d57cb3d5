"""The fitted curve, its inverse and the calibration file."""
