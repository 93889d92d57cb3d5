"""Pairs of jets, their response histograms and the estimators that read them."""
