"""What the official correctionlib files call the inputs of a jet correction."""

RECO_INPUTS = {"pt": "JetPt", "energy": "JetE", "mass": "JetMass"}
"""For each quantity that can be calibrated, the input that takes its raw value."""

VARIABLE_INPUTS = {"eta": "JetEta", "phi": "JetPhi", "area": "JetA", "rho": "Rho", "npv": "NPV"}
