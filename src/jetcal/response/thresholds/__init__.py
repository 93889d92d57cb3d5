"""Cuts on the reco value: where they are, and which truth cells they bias."""
