"""Fitting the steps that are smooth in features: generalised numerical inversion.

The centre of y for a truth value x and features θ is modelled as a chain of surfaces,
f1(f2(... fn(v(x), θn) ..., θ2), θ1), with v(x) the centre for all jets together. Each surface is
fitted in turn with the others held fixed, over and over until none moves (backfitting: Hastie and
Tibshirani, Statist. Sci. 1 (1986) 297). Their inverses are the steps of the calibration.
"""
