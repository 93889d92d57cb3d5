"""Whole toy events, with several jets each, as NanoAOD holds them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from jetcal.toy.detector import Detector
from jetcal.toy.spec import ModelSpec

BATCH_EVENTS = 50_000
JETS_PER_EVENT = 7

_ETA_WIDTH, _ETA_LIMIT = 2.0, 5.191
_BEAM_ENERGY = 6800.0
_DIRECTION_BLUR = 0.02
_FOUND, _FAKES_PER_EVENT, _PILEUP = 0.98, 0.3, 35

Batch = dict[str, NDArray[Any]]


def _etas(rng: np.random.Generator, pt: NDArray[np.float64]) -> NDArray[np.float64]:
    """Normal, but within the detector, and with no more than the beam's energy."""
    limit = np.minimum(np.arccosh(np.maximum(_BEAM_ENERGY / pt, 1.1)), _ETA_LIMIT)
    tail = ndtr(-limit / _ETA_WIDTH)
    return np.asarray(_ETA_WIDTH * ndtri(rng.uniform(tail, 1 - tail)))


def _batch(spec: ModelSpec, rng: np.random.Generator, first: int, events: int) -> Batch:
    per_event = rng.poisson(JETS_PER_EVENT, events)
    owner = np.repeat(np.arange(events), per_event)
    jets, spectrum = len(owner), spec.spectrum
    pt = spectrum.quantiles(spectrum.low, spectrum.high, rng.random(jets))
    pt = pt[np.lexsort((-pt, owner))]
    eta, phi = _etas(rng, pt), rng.uniform(-math.pi, math.pi, jets)
    detector = Detector(spec, eta)
    detector.check(pt)
    index = np.arange(jets) - np.repeat(np.cumsum(per_event) - per_event, per_event)

    fakes = rng.poisson(_FAKES_PER_EVENT * events)
    fake_pt = spectrum.low * rng.exponential(1, fakes)
    raw = np.append(detector.reco(pt, rng.standard_normal(jets)), fake_pt)
    reco_owner = np.append(owner, rng.integers(events, size=fakes))
    reco_eta = np.append(eta + rng.normal(0, _DIRECTION_BLUR, jets), _etas(rng, fake_pt + 1))
    reco_phi = np.append(
        phi + rng.normal(0, _DIRECTION_BLUR, jets), rng.uniform(0, math.tau, fakes)
    )
    stored = rng.random(len(raw)) < _FOUND
    if spec.threshold is not None:
        stored &= raw >= spec.threshold
    order = np.lexsort((-raw, reco_owner))
    order = order[stored[order]]
    raw_factor = (0.05 + 0.02 * np.abs(reco_eta[order])).astype(np.float32)
    return {
        "event": np.arange(first, first + events, dtype=np.uint64),
        "genWeight": np.ones(events, np.float32),
        "Pileup_nTrueInt": rng.poisson(_PILEUP, events).astype(np.float32),
        "nGenJet": per_event.astype(np.int32),
        "GenJet_pt": pt.astype(np.float32),
        "GenJet_eta": eta.astype(np.float32),
        "GenJet_phi": phi.astype(np.float32),
        "nJet": np.bincount(reco_owner[order], minlength=events).astype(np.int32),
        "Jet_pt": (raw[order] / (1 - raw_factor)).astype(np.float32),
        "Jet_rawFactor": raw_factor,
        "Jet_eta": reco_eta[order].astype(np.float32),
        "Jet_phi": ((reco_phi[order] + math.pi) % math.tau - math.pi).astype(np.float32),
        "Jet_genJetIdx": np.append(index, np.full(fakes, -1))[order].astype(np.int32),
    }


def simulate_events(spec: ModelSpec, events: int, seed: int) -> Iterator[Batch]:
    """Batches of events, each from its own random stream."""
    for first in range(0, events, BATCH_EVENTS):
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(first,)))
        yield _batch(spec, rng, first, min(BATCH_EVENTS, events - first))
