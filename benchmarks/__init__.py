"""jetcal measured beside its peers. Run `scripts/benchmark`."""
