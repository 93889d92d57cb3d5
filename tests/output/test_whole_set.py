"""Chains, the resolution and the uncertainty sources, read back by correctionlib and coffea."""

import gzip
import json
import re

import awkward as ak
import correctionlib
import numpy as np
import pytest
import uproot
from coffea import jetmet_tools
from correctionlib import schemav2
from export_helpers import (
    JETS,
    OFFICIAL,
    applied,
    assert_compound_agrees,
    derive,
    evaluate,
    exported,
    named,
    read_text,
    sample,
)
from support import quietly, with_warnings

import jetcal
from validation.known_truth import centre, jets, width

pytestmark = pytest.mark.filterwarnings("ignore:numpy.core is deprecated")  # Inside coffea.


@pytest.fixture(scope="module")
def cms_like():
    return derive(100_000, ["eta"], offset=True)


@pytest.fixture(scope="module")
def other():
    x, y, v = sample(2, 50_000)
    offset = {name: v[name] for name in ("rho", "area")}
    return quietly(jetcal.derive, x, 1.03 * y, feature={"eta": v["eta"]}, offset=offset)


@pytest.fixture(scope="module")
def whole_file(cms_like, other, tmp_path_factory):
    path = tmp_path_factory.mktemp("set") / "jet_jerc.json.gz"
    assert "no offset" not in exported(cms_like, path, difference={"Herwig": other})[1]
    return path


@pytest.fixture(scope="module")
def corrections(whole_file):
    return correctionlib.CorrectionSet.from_file(str(whole_file))


@pytest.fixture(scope="module")
def text_files(cms_like, other, tmp_path_factory):
    """The files by level, and what the export said."""
    written, said = with_warnings(
        jetcal.export,
        cms_like,
        tmp_path_factory.mktemp("text"),
        format="cms-txt",
        name=named("L2Relative"),
        difference={"Herwig": other},
    )
    return {path.name.split("_")[3]: path for path in written}, said


@pytest.mark.slow
def test_one_file_has_the_official_names_and_inputs(whole_file, corrections, cms_like):
    schemav2.CorrectionSet.model_validate_json(gzip.decompress(whole_file.read_bytes()))
    plain = ["JetEta", "JetPt"]
    wanted = {
        "L1FastJet": ["JetA", *plain, "Rho"],
        "PtResolution": [*plain, "Rho"],
        "ScaleFactor": [*plain, "systematic"],
        **dict.fromkeys(["L2Relative", "L3Absolute", "L2L3Residual"], plain),
        **dict.fromkeys(["Statistical", "NonClosure", "Herwig", "Total"], plain),
    }
    for level, inputs in wanted.items():
        assert [item.name for item in corrections[named(level)].inputs] == inputs
    compound = corrections.compound[named("L1L2L3Res")]
    assert [item.name for item in compound.inputs] == wanted["L1FastJet"]
    assert_compound_agrees(cms_like, corrections)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"features": ["eta", "tracks"], "extrapolation": "linear"},
        {"features": ["phi"], "by": {"abseta": [0, 1.3, 3, 4]}},
        {"features": ["eta"], "by": {"rho": [0, 15, np.inf]}, "estimator": "mean"},
    ],
)
def test_the_compound_of_any_chain_agrees_with_apply(options, tmp_path):
    calibration = derive(40_000, **options)
    corrections, _ = exported(calibration, tmp_path / "jec.json")
    assert_compound_agrees(calibration, corrections)

    def awkward_values(v):
        tracks = np.where(v["girth"] > 0.4, np.nan, 3 * v["tracks"])
        return {"eta": 1.3 * v["eta"], "phi": v["phi"] + 5, "tracks": tracks}

    assert_compound_agrees(calibration, corrections, awkward_values)


@pytest.mark.slow
def test_a_chain_after_a_correctionlib_file_holds_that_file(whole_file, tmp_path):
    x, y, v = sample(3, 30_000)
    calibration = quietly(
        jetcal.derive,
        x,
        y,
        feature={"girth": v["girth"]},
        after=f"{whole_file}:{named('L1L2L3Res')}",
        variables={name: v[name] for name in ("eta", "rho", "area")},
    )
    quietly(jetcal.export, calibration, tmp_path / "a.json", name="Top_V1_MC_L2Relative_AK4PF")
    corrections = correctionlib.CorrectionSet.from_file(str(tmp_path / "a.json"))
    reco = np.maximum(y, 8)
    found = reco * evaluate(corrections.compound["Top_V1_MC_L1L2L3Res_AK4PF"], reco, v)
    assert found == pytest.approx(applied(calibration, reco, v), rel=1e-4)
    with pytest.raises(jetcal.JetcalError, match="cannot hold the correctionlib file"):
        jetcal.export(calibration, tmp_path / f"{named('L2Relative')}.txt")


@pytest.mark.slow
def test_five_features_stay_under_20_megabytes(tmp_path):
    calibration = derive(500_000, ["eta", "rho", "tracks", "phi", "girth"])
    corrections, _ = exported(calibration, path := tmp_path / "jec.json.gz")
    assert path.stat().st_size < 20e6
    assert_compound_agrees(calibration, corrections)


@pytest.mark.slow
def test_the_resolution_is_the_calibrations(corrections, text_files, cms_like):
    x, _, v = sample(8, 5000)
    wanted = quietly(cms_like.resolution, x, eta=v["eta"], rho=v["rho"])
    assert evaluate(corrections[named("PtResolution")], x, v) == pytest.approx(wanted, rel=1e-9)
    files, said = text_files
    reader = jetmet_tools.JetResolution(**read_text(files["PtResolution"]))
    found = reader.getResolution(JetEta=v["eta"], JetPt=x.copy(), Rho=v["rho"])
    stated = float(re.search(r"changes it by up to ([\d.]+)%", said)[1]) / 100
    assert stated / 2 < np.abs(np.asarray(found) / wanted - 1).max() < stated + 0.0005 < 0.05


@pytest.mark.slow
def test_the_sources_are_the_band_and_the_difference(corrections, cms_like):
    x, _, v = sample(8, 20_000)
    chosen = (x > 50) & (x < 500)
    x, v = x[chosen], {name: values[chosen] for name, values in v.items()}
    sources = {
        name: evaluate(corrections[named(name)], x, v)
        for name in ("Statistical", "NonClosure", "Herwig", "Total")
    }
    own = {name: v[name] for name in ("eta", "rho", "area")}
    band = cms_like.error(x * cms_like.response(x, **own), **own) / x
    assert np.median(sources["Statistical"] / band) == pytest.approx(1, abs=0.15)
    assert np.median(sources["Herwig"]) == pytest.approx(0.03, abs=4 * np.median(band))
    total = sources.pop("Total")
    assert total == pytest.approx(np.linalg.norm(list(sources.values()), axis=0), rel=0.03)


def test_the_non_closure_source_is_what_plain_inversion_leaves(tmp_path):
    study = quietly(jetcal.run_toy, jets=2_000_000, estimator="mean")
    corrections, _ = exported(study.calibrations["mean"], tmp_path / "jec.json")
    x, exact, error = (study.closure[key] for key in ("x", "closure_exact", "closure_error"))
    found = corrections[named("NonClosure")].evaluate(0.0, x)
    assert np.abs(exact - 1).max() > 10 * error.max()
    assert (found > np.abs(exact - 1) - (4 + 2) * error).all()
    assert found.max() < np.abs(exact - 1).max() + 4 * error.max()
    assert found[x > 80].max() < 4 * error[x > 80].max()


@pytest.mark.slow
def test_text_uncertainties_are_those_of_the_json(text_files, corrections):
    x, _, v = sample(8, 2000)
    for level, names in {
        "Uncertainty": ["Total"],
        "UncertaintySources": ["Herwig", "NonClosure", "Statistical", "Total"],
    }.items():
        reader = jetmet_tools.JetCorrectionUncertainty(**read_text(text_files[0][level]))
        found = dict(reader.getUncertainty(JetEta=v["eta"], JetPt=x.copy()))
        assert len(found) == len(names)
        for name, key in zip(names, sorted(found), strict=True):
            wanted = evaluate(corrections[named(name)], x, v)
            assert np.asarray(found[key]) == pytest.approx(1 + np.outer(wanted, [1, -1]), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"features": [], "by": {"eta": [-5, 0, 2, 5], "phi": [-3.2, 0, 3.2]}},
        {"features": ["eta", "phi"]},
    ],
)
def test_text_in_eta_and_phi_loses_what_the_export_says(options, tmp_path):
    calibration = derive(60_000, **options)
    path = tmp_path / f"{named('L2Relative')}.txt"
    _, said = with_warnings(jetcal.export, calibration, path)
    assert path.read_text().startswith("{2 JetEta JetPhi 1 JetPt ")
    _, reco, v = sample(9, 5000)
    reco = np.maximum(reco, 8)
    corrector = jetmet_tools.FactorizedJetCorrector(**read_text(path))
    factor = corrector.getCorrection(JetEta=v["eta"], JetPhi=v["phi"], JetPt=reco.copy())
    misses = np.asarray(factor) * reco / applied(calibration, reco, v) - 1
    stated = float(re.search(r"by ([\d.]+)% rms", said)[1]) / 100 + 0.00005
    assert np.sqrt(np.mean(misses**2)) < 2 * stated < 0.01


@pytest.mark.slow
def test_no_name_misleads(calibration, cms_like, tmp_path):
    name = named("PtResolution")
    quietly(jetcal.export, calibration, path := tmp_path / f"{name}.json")
    found = correctionlib.CorrectionSet.from_file(str(path))[name].evaluate(0.5, 100.0)
    assert found == pytest.approx(quietly(calibration.resolution, 100, eta=0.5))

    _, said = with_warnings(jetcal.export, calibration, path := tmp_path / f"{named('L2L3')}.txt")
    assert path.read_text().partition("\n")[0].endswith(" L2Relative}")
    assert "can crash on L2L3" in said
    assert "includes what L1FastJet does" in said

    written = quietly(jetcal.export, cms_like, tmp_path / f"{named('L2Relative')}.txt")
    assert [path.stem for path in written] == [named("L2Relative"), named("L1FastJet")]
    for level, cause in {"L1FastJet": "derive it with offset", "SF": "derives no SF"}.items():
        with pytest.raises(jetcal.JetcalError, match=cause):
            jetcal.export(calibration, tmp_path / f"{named(level)}.json")


@pytest.mark.parametrize(
    ("truth", "options", "inputs"),
    [
        ("MCJetE", {}, ["JetEta", "JetE"]),
        ("GenJet_mass", {}, ["JetEta", "JetMass"]),
        ("GenJet_pt", {"by": {"reco_phi": [-3, 0, 3]}}, ["JetEta", "JetPt", "JetPhi"]),
        ("GenJet_pt", {"by": {"Jet_eta": [-3, 0, 3]}}, ["JetEta", "JetPt"]),
    ],
)
def test_inputs_are_named_for_what_they_hold(cli, truth, options, inputs):
    x, y, v = sample(1, 20_000)
    np.savez("j.npz", **{truth: x}, y=y, Jet_eta=v["eta"], Jet_phi=v["phi"])
    layout = {"truth": truth, "reco": "y", "reco_eta": "Jet_eta", "reco_phi": "Jet_phi"}
    studies = [quietly(jetcal.derive_files, "j.npz", **layout, **options)]
    if not options:
        cli("skim", "j.npz", "--truth", truth, "--reco", "y", "-o", "skim.root")
        studies.append(quietly(jetcal.derive_files, "skim.root"))
    for study in studies:
        (path,) = quietly(jetcal.export, study.calibrations["median"], "jec.json")
        first = json.loads(path.read_text())["corrections"][0]
        assert [item["name"] for item in first["inputs"]] == inputs


@pytest.mark.slow
def test_the_resolution_is_within_two_percent_of_a_known_truth():
    x, y, v = jets(4, 1_000_000, skew=0)
    calibration = quietly(jetcal.derive, x, y, feature=v, extrapolation="linear")
    for eta, rho in [(0.3, 10), (0.3, 25), (-2.2, 15), (3.9, 15)]:
        for truth in (25, 70, 300, 1000):
            tracks = np.log(truth) * 2.5
            slope = np.diff(centre(truth + np.array([-0.5, 0.5]), eta, rho, tracks))[0]
            found = quietly(calibration.resolution, truth, eta=eta, rho=rho)
            # Forward jets of 1 TeV are few enough for their error to matter.
            error = quietly(calibration.resolution_error, truth, eta=eta, rho=rho)
            assert error < 0.01 * found
            wanted = width(truth, rho) / slope / truth
            assert found == pytest.approx(wanted, rel=0.02, abs=4 * error)


@pytest.mark.slow
def test_coffea_corrects_and_varies_real_jets_from_our_file_alone(samples, tmp_path):
    # Twin: test_coffea_corrects_and_smears_from_correctionlib
    source = samples / "cms_nanov5_1000.root"
    study = quietly(jetcal.derive_files, source, offset=True, feature="eta")
    calibration = study.calibrations["median"]
    exported(calibration, path := tmp_path / "jet_jerc.json.gz")
    stack = jetmet_tools.CorrectionLibJECStack.from_file(
        str(path), "Toy_V1", "MC", JETS, unc_sources=["Statistical", "Total"], jer_tag="Toy_V1"
    )
    with uproot.open(source) as file:
        events = file["Events"].arrays(filter_name=["Jet_*", "fixedGridRhoFastjetAll"])
    raw = events.Jet_pt * (1 - events.Jet_rawFactor)
    own = {"eta": events.Jet_eta, "area": events.Jet_area, "rho": events.fixedGridRhoFastjetAll}
    fields = {"pt": events.Jet_pt, "mass": events.Jet_mass, "pt_gen": 0 * raw}
    real_jets = ak.zip({**own, **fields, "pt_raw": raw, "mass_raw": events.Jet_mass})
    names = stack.blank_name_map | OFFICIAL | {"JetPt": "pt", "JetMass": "mass"}
    names |= {"ptRaw": "pt_raw", "massRaw": "mass_raw", "ptGenJet": "pt_gen"}
    built = jetmet_tools.CorrectedJetsFactory(names, stack).build(real_jets)
    wanted = quietly(calibration.apply, raw, **own)
    assert ak.max(abs(built.pt_jec / wanted - 1)) < 1e-4
    assert ak.all(built.JES_Total.up.pt >= built.JES_Statistical.up.pt)
    assert ak.all(built.JES_Statistical.up.pt > built.pt)
    assert ak.all(built.JES_Total.down.pt < built.pt)
    assert ak.any(built.JER.up.pt != built.pt)


@pytest.mark.slow
@pytest.mark.parametrize("reach", [None, 1.8])
def test_text_has_bins_in_phi_whichever_step_depends_on_it(tmp_path, reach):
    rng = np.random.default_rng(0)
    truth = 20 * 30 ** rng.random(20_000)
    eta = rng.uniform(-2, 2, len(truth))
    phi = rng.uniform(-np.pi, np.pi, len(truth))
    reco = rng.normal(truth * (0.9 + 0.05 * np.cos(phi)) + 2 * eta**2, 0.03 * truth)
    by = {"eta": (eta, [-reach, reach])} if reach else {}
    calibration = quietly(jetcal.derive, truth, reco, by=by, feature={"eta": eta, "phi": phi})
    assert calibration.steps[:2] == ["eta", "phi"]
    quietly(jetcal.export, calibration, path := tmp_path / f"{named('L2Relative')}.txt")
    corrector = jetmet_tools.FactorizedJetCorrector(**read_text(path))
    factor = np.asarray(corrector.getCorrection(JetEta=eta, JetPhi=phi, JetPt=reco.copy()))
    misses = factor * reco / quietly(calibration.apply, reco, eta=eta, phi=phi) - 1
    assert np.sqrt(np.mean(misses**2)) < 0.01
    if reach:
        assert (factor[np.abs(eta) > reach] == 1).all()
