"""The calibration: its steps, their fitted curves, and its file."""
