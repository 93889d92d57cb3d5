"""Histograms of the response that users have already, as the source of a study."""
