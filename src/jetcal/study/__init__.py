"""A whole study: derive the calibration, measure its closure, and judge the result."""
