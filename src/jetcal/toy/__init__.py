"""Detector models and the jets sampled from them."""
