"""Ways to choose the curve that is inverted, so that the mean or the mode closes better."""
