"""The distribution of reco fitted to jets, and what it predicts for others."""
