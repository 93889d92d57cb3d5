"""jetcal works in GeV; ntuples may be in MeV."""

UNITS_PER_GEV = {"MeV": 1000.0, "TeV": 1e-3, "GeV": 1.0}

LARGEST_MEDIAN_IN_GEV = 5000.0
"""No collider sample has half of its jets above this many GeV, so a larger median is in MeV."""
