"""The fitted distribution of reco: its centre, width, skew and tails."""
