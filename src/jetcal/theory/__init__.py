"""Predictions of closure and resolution: exact, or by the approximations of the paper."""
