"""Realistic samples with a known truth, and how often jetcal is silently wrong on them."""
