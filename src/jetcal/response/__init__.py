"""The response reco / truth: its histograms, and the estimators that measure it in them."""
