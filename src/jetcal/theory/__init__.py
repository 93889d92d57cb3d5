"""Analytic predictions, and the calibration methods that rest on them."""
