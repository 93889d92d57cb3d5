"""A known truth to derive chains from, and other programs' readers for their exports."""

import json

import correctionlib
import numpy as np
from coffea.lookup_tools import extractor
from support import quietly, with_warnings

import jetcal
from validation.known_truth import centre, jets

TAG, JETS = "Toy_V1_MC_", "AK4PF"

OFFICIAL = {"JetEta": "eta", "Rho": "rho", "JetA": "area", "JetPhi": "phi"}


def named(level):
    return f"{TAG}{level}_{JETS}"


def sample(seed, size):
    """The known truth with no offset at rho = 0, and with an area, a wave in phi and a girth."""
    x, y, variables = jets(seed, size)
    y = y - centre(np.array(1e-9), variables["eta"], 0, 0)
    rng = np.random.default_rng([seed, 1])
    variables |= {
        "area": rng.normal(0.5, 0.03, size),
        "phi": rng.uniform(-np.pi, np.pi, size),
        "girth": rng.beta(2, 5, size),
    }
    return x, y * (1 + 0.02 * np.cos(variables["phi"]) - 0.1 * variables["girth"]), variables


def derive(size, features, offset=False, by=None, seed=1, **options):
    x, y, v = sample(seed, size)
    return quietly(
        jetcal.derive,
        x,
        y,
        feature={name: v[name.removeprefix("abs")] for name in features},
        **({"offset": {name: v[name] for name in ("rho", "area")}} if offset else {}),
        by={name: (v[name.removeprefix("abs")], edges) for name, edges in (by or {}).items()},
        **options,
    )


def exported(calibration, path, **options):
    _, said = with_warnings(jetcal.export, calibration, path, name=named("L2Relative"), **options)
    return correctionlib.CorrectionSet.from_file(str(path)), said


def loaded(correction):
    """One correction, as correctionlib reads it from a file."""
    text = json.dumps({"schema_version": 2, "corrections": [correction]})
    return correctionlib.CorrectionSet.from_string(text)[correction["name"]]


def evaluate(correction, reco, variables):
    values = {"JetPt": reco} | {key: variables[own] for key, own in OFFICIAL.items()} | variables
    return correction.evaluate(*(values[item.name] for item in correction.inputs))


def applied(calibration, reco, variables):
    own = {name.removeprefix("abs") for name in calibration.variables}
    return quietly(calibration.apply, reco, **{name: variables[name] for name in own})


def assert_compound_agrees(calibration, corrections, change=None):
    _, reco, variables = sample(7, 20_000)
    reco, variables = np.maximum(reco, 8), variables | (change(variables) if change else {})
    found = reco * evaluate(corrections.compound[named("L1L2L3Res")], reco, variables)
    wanted = applied(calibration, reco, variables)
    assert (np.abs(found - wanted) < 1e-4 * np.maximum(wanted, 5)).all()


def read_text(*paths):
    reader = extractor()
    reader.add_weight_sets([f"* * {path}" for path in paths])
    reader.finalize()
    tables = reader.make_evaluator()
    return {name: tables[name] for name in dir(tables)}
