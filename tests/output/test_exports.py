import gzip
import json

import correctionlib
import numpy as np
import pytest
from coffea.lookup_tools import extractor
from correctionlib import schemav2
from support import quietly

import jetcal

NAME = "Toy_V1_MC_L2Relative_AK4PF"

pytestmark = pytest.mark.filterwarnings(
    "ignore:a factor cannot follow",
    "ignore:this .* was derived with no offset",
    "ignore:noise, stochastic and constant terms",  # The paper's detector has a knee.
)


@pytest.fixture(
    scope="module",
    params=[
        *("none", "eta", "abseta", "abseta with a gap", "linear", "exact", "cms"),
        *("open eta", "open abseta", "nearest eta", "nearest abseta"),
    ],
)
def case(request, jets):
    truth, reco, eta = jets
    if request.param in ("linear", "exact"):
        method = "exact" if request.param == "exact" else "plain"
        return jetcal.run_toy(jets=100_000, estimator="mean", method=method).calibrations["mean"]
    by = {
        "none": {},
        "eta": {"eta": (eta, [-2.5, -1.3, 0, 1.3, 2.5])},
        "abseta": {"abseta": (eta, [0, 1.3, 2.5])},
        "abseta with a gap": {"abseta": (eta, [0.5, 1.25, 2.5])},
        "cms": {"eta": (eta, "cms")},
        "open eta": {"eta": (eta, [-np.inf, -1.25, 0, np.inf])},
        "open abseta": {"abseta": (eta, [0, 1.25, np.inf])},
        "nearest eta": {"eta": (eta, [-2.5, 0, 2.5])},
        "nearest abseta": {"abseta": (eta, [0.5, 1.25, 2.5])},
    }
    outside = "nearest" if "nearest" in request.param else "raw"
    return quietly(jetcal.derive, truth, reco, by=by[request.param], outside=outside)


def probes(calibration, reco_edges):
    """Random points, both sides of every edge, and far beyond every range."""
    rng = np.random.default_rng(1)
    edges = np.array(next(iter(calibration.by.values()), [0.0]))
    edges = edges[np.isfinite(edges)]
    beside = np.outer(
        np.unique(reco_edges[(reco_edges > 1) & (reco_edges < 1e9)]), [1 - 1e-6, 1 + 1e-6]
    )
    reco = np.concatenate(
        [np.exp(rng.uniform(0, 9, 20_000)), np.repeat(beside, 10), np.tile([1, 1e5, 1e8], 50)]
    )
    eta = rng.uniform(-6, 6, len(reco))
    eta[:5000] = rng.choice([*edges, *-edges], 5000) + rng.choice([-2e-6, 2e-6], 5000)
    return eta, reco


@pytest.mark.slow
def test_correctionlib_reads_what_apply_gives(case, tmp_path):
    jetcal.export(case, path := tmp_path / "jec.json.gz", name=NAME)
    text = gzip.decompress(path.read_bytes())
    schemav2.CorrectionSet.model_validate_json(text)
    knots = []
    json.loads(text, object_hook=lambda node: knots.extend(map(float, node.get("edges", []))))
    correction = correctionlib.CorrectionSet.from_file(str(path))[NAME]
    assert [item.name for item in correction.inputs] == ["JetEta", "JetPt"]
    eta, reco = probes(case, np.array(knots))
    eta[-4:] = [-2.5, 2.5, -1.25, 0]
    assert (
        np.abs(correction.evaluate(eta, reco) * reco / case.apply(reco, eta=eta) - 1).max() < 1e-6
    )


@pytest.mark.slow
def test_coffea_reads_what_apply_gives(case, tmp_path):
    from coffea.jetmet_tools import FactorizedJetCorrector

    jetcal.export(case, path := tmp_path / f"{NAME}.txt")
    reader = extractor()
    reader.add_weight_sets([f"* * {path}"])
    reader.finalize()
    corrector = FactorizedJetCorrector(**{NAME: reader.make_evaluator()[NAME]})
    eta, reco = probes(case, np.loadtxt(path, skiprows=1)[:, 5:7])
    eta[-2:] = [-2.5, -1.25]
    factor = np.asarray(corrector.getCorrection(JetEta=eta, JetPt=reco.copy()))
    assert np.abs(factor * reco / case.apply(reco, eta=eta) - 1).max() < 1e-5
    assert "  " not in path.read_text()


def test_extra_variables_go_to_correctionlib_and_are_refused_by_text(jets, tmp_path):
    truth, reco, eta = jets
    rho = np.random.default_rng(2).uniform(0, 50, len(eta))
    found = quietly(
        jetcal.derive,
        truth,
        reco * (1 + 0.1 * (rho > 20)),
        by={"rho": (rho, [0, 20, 40]), "abseta": (eta, [0, 1, 2])},
    )
    jetcal.export(found, tmp_path / "jec.json", format="CorrectionLib", quantity="mass")
    first = json.loads((tmp_path / "jec.json").read_text())["corrections"][0]["name"]
    correction = correctionlib.CorrectionSet.from_file(str(tmp_path / "jec.json"))[first]
    assert first == "Jetcal_V1_MC_L2Relative_AK4PF"
    assert [item.name for item in correction.inputs] == ["JetEta", "JetMass", "Rho"]
    reco = np.abs(reco) + 1
    wanted = quietly(found.apply, reco, eta=eta, rho=rho)
    assert np.abs(correction.evaluate(eta, reco, rho) * reco / wanted - 1).max() < 1e-6
    with pytest.raises(jetcal.JetcalError, match="holds eta and phi alone, not rho"):
        jetcal.export(found, tmp_path / f"{NAME}.txt")
    assert [path.name for path in tmp_path.iterdir()] == ["jec.json"]


def test_what_a_format_cannot_hold_is_refused_or_said(calibration, jets, tmp_path):
    with pytest.raises(jetcal.JetcalError, match="not mass"):
        jetcal.export(calibration, tmp_path / f"{NAME}.txt", quantity="mass")
    close = quietly(jetcal.derive, *jets[:2], by={"eta": (jets[2], [0, 1, 1 + 1e-9, 2])})
    with pytest.raises(jetcal.JetcalError, match="same in the single precision"):
        jetcal.export(close, tmp_path / f"{NAME}.txt")
    with pytest.warns(jetcal.JetcalWarning, match="only under a name like"):
        jetcal.export(calibration, tmp_path / "jec.txt")
    with pytest.warns(jetcal.JetcalWarning, match="cannot follow linear extrapolation below"):
        jetcal.export(jetcal.derive_model(), tmp_path / "jec.json")
