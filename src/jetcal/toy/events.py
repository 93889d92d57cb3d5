"""Whole toy events, with several jets each, as NanoAOD holds them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from jetcal.base.arrays import Floats
from jetcal.toy.detector import FormulaDetector
from jetcal.toy.fitted import FittedSpec
from jetcal.toy.fitted_events import FittedJets
from jetcal.toy.model import Spec
from jetcal.toy.spec import ModelSpec

BATCH_EVENTS = 50_000
JETS_PER_EVENT = 7

_ETA_WIDTH = 2.0
_ETA_LIMIT = 5.191
_BEAM_ENERGY = 6800.0
_DIRECTION_BLUR = 0.02
_FOUND = 0.98
_FAKES_PER_EVENT = 0.3
_PILEUP = 35
# Roughly as in CMS with anti-kt jets of R = 0.4.
_RHO = "fixedGridRhoFastjetAll"
_RHO_PER_COLLISION = 0.5
_VERTEX_EFFICIENCY = 0.7
_EVENT_BRANCHES = {"rho": _RHO, "npv": "PV_npvs", "pileup": "Pileup_nTrueInt"}
_AREA = 0.5
_AREA_SPREAD = 0.04
_GLUON = 21
_GLUON_TRACKS = 3.0
_QUARK_TRACKS = 1.9
_FLAVOUR_SHARES = {1: 0.12, 2: 0.16, 3: 0.05, 4: 0.04, 5: 0.03, _GLUON: 0.6}

Batch = dict[str, NDArray[Any]]


def _etas(rng: np.random.Generator, pt: NDArray[np.float64]) -> NDArray[np.float64]:
    """Normal, but within the detector, and with no more than the beam's energy."""
    limit = np.minimum(np.arccosh(np.maximum(_BEAM_ENERGY / pt, 1.1)), _ETA_LIMIT)
    tail = ndtr(-limit / _ETA_WIDTH)
    return np.asarray(_ETA_WIDTH * ndtri(rng.uniform(tail, 1 - tail)))


def _pileup_of_events(spec: Spec, rng: np.random.Generator, usual: NDArray[Any]) -> Batch:
    """`usual` is the number of collisions for a model with no features."""
    features = spec.features if isinstance(spec, ModelSpec) else None
    pileup = rng.uniform(*features.pileup, len(usual)) if features else usual
    collisions = rng.poisson(pileup)
    return {
        "Pileup_nTrueInt": pileup.astype(np.float32),
        "PV_npvs": (1 + rng.binomial(collisions, _VERTEX_EFFICIENCY)).astype(np.int32),
        _RHO: (_RHO_PER_COLLISION * rng.gamma(collisions + 1)).astype(np.float32),
    }


def _flavours_and_tracks(
    rng: np.random.Generator, pt: Floats
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Gluon jets have more tracks, which is all that sets them apart."""
    flavour = rng.choice(list(_FLAVOUR_SHARES), len(pt), p=list(_FLAVOUR_SHARES.values()))
    per_e_fold = np.where(flavour == _GLUON, _GLUON_TRACKS, _QUARK_TRACKS)
    return flavour.astype(np.int32), rng.poisson(per_e_fold * np.log1p(pt)).astype(np.int32)


def _wrapped(phi: Floats) -> Floats:
    return np.asarray((phi + math.pi) % math.tau - math.pi)


def _batch(spec: Spec, seed: int, first: int, events: int) -> Batch:
    # The features have a stream of their own, so that they do not change which jets a seed gives.
    rng, for_features = (
        np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
        for key in ((first,), (first, 1))
    )
    per_event = rng.poisson(JETS_PER_EVENT, events)
    owner = np.repeat(np.arange(events), per_event)
    jets = len(owner)
    spectrum = spec.spectrum
    pt = spectrum.quantiles(spectrum.low, spectrum.high, rng.random(jets))
    pt = pt[np.lexsort((-pt, owner))]
    eta = _etas(rng, pt)
    phi = rng.uniform(-math.pi, math.pi, jets)
    fitted = (
        FittedJets.drawn(spec.chain, pt, for_features) if isinstance(spec, FittedSpec) else None
    )
    eta = fitted.eta_or(eta, for_features) if fitted else eta
    index = np.arange(jets) - np.repeat(np.cumsum(per_event) - per_event, per_event)

    fakes = rng.poisson(_FAKES_PER_EVENT * events)
    fake_pt = spectrum.low * rng.exponential(1, fakes)
    scores = rng.standard_normal(jets)
    reco_owner = np.append(owner, rng.integers(events, size=fakes))
    reco_eta = np.append(eta + rng.normal(0, _DIRECTION_BLUR, jets), _etas(rng, fake_pt + 1))
    reco_phi = np.append(
        phi + rng.normal(0, _DIRECTION_BLUR, jets), rng.uniform(0, math.tau, fakes)
    )
    stored = rng.random(jets + fakes) < _FOUND

    pileup = _pileup_of_events(spec, for_features, rng.poisson(_PILEUP, events))
    flavour, tracks = _flavours_and_tracks(for_features, np.append(pt, fake_pt))
    area = np.clip(for_features.normal(_AREA, _AREA_SPREAD, jets + fakes), 0.1, None).astype(
        np.float32
    )
    of_jets: Batch = {"area": area, "nTracks": tracks}
    if fitted:
        known: Batch = {
            "eta": reco_eta[:jets],
            "phi": _wrapped(reco_phi[:jets]),
            "flavour": flavour[:jets],
        }
        of_events = {name: pileup[branch] for name, branch in _EVENT_BRANCHES.items()}
        fitted.overwrite_pileup(of_events, for_features)
        known |= {name: values[owner] for name, values in of_events.items()}
        raw = np.append(fitted.raw(scores, known), fake_pt)
        stored &= ~np.isnan(raw)  # The calibration knows nothing beyond its `by` edges.
        of_jets = {"area": area} | fitted.branches(known, fakes)
    else:
        assert isinstance(spec, ModelSpec)
        pileup_in_jet = pileup[_RHO][owner] * area[:jets].astype(np.float64)
        detector = FormulaDetector(spec, eta, pileup_in_jet, tracks[:jets].astype(np.float64))
        detector.check(pt)
        raw = np.append(detector.reco(pt, scores), fake_pt)
    if spec.threshold is not None:
        stored &= raw >= spec.threshold
    order = np.lexsort((-raw, reco_owner))
    order = order[stored[order]]
    raw_factor = (0.05 + 0.02 * np.abs(reco_eta[order])).astype(np.float32)
    return {
        "event": np.arange(first, first + events, dtype=np.uint64),
        "genWeight": np.ones(events, np.float32),
        **pileup,
        "nGenJet": per_event.astype(np.int32),
        "GenJet_pt": pt.astype(np.float32),
        "GenJet_eta": eta.astype(np.float32),
        "GenJet_phi": phi.astype(np.float32),
        "GenJet_partonFlavour": flavour[:jets],
        "nJet": np.bincount(reco_owner[order], minlength=events).astype(np.int32),
        "Jet_pt": (raw[order] / (1 - raw_factor)).astype(np.float32),
        "Jet_rawFactor": raw_factor,
        "Jet_eta": reco_eta[order].astype(np.float32),
        "Jet_phi": _wrapped(reco_phi[order]).astype(np.float32),
        **{f"Jet_{name}": values[order] for name, values in of_jets.items()},
        "Jet_genJetIdx": np.append(index, np.full(fakes, -1))[order].astype(np.int32),
    }


def simulate_events(spec: Spec, events: int, seed: int) -> Iterator[Batch]:
    """Batches of events, each from its own random stream."""
    for first in range(0, events, BATCH_EVENTS):
        yield _batch(spec, seed, first, min(BATCH_EVENTS, events - first))
