"""Every kind of chain, applied in each of the ways that frameworks have, against apply."""

import json
import re
from functools import cache
from pathlib import Path

import awkward as ak
import correctionlib
import numpy as np
import pytest
from coffea import jetmet_tools
from export_helpers import (
    JETS,
    OFFICIAL,
    applied,
    derive,
    evaluate,
    exported,
    named,
    read_text,
    sample,
)
from support import quietly, with_warnings

import jetcal

pytestmark = pytest.mark.filterwarnings("ignore:numpy.core is deprecated")  # Inside coffea.

LEVELS = ("L1FastJet", "L2Relative", "L3Absolute", "L2L3Residual")
TRUTH, RECO, VARIABLES = sample(7, 5000)
RECO = np.maximum(RECO, 8)

KINDS = {
    "curve": {"features": []},
    "bins": {"features": [], "by": {"abseta": [0, 1.3, 3, 5]}},
    "abseta": {"features": ["abseta"]},
    "offset": {"features": ["eta"], "offset": True},
    "rho": {"features": ["eta", "rho"], "offset": True},
    "phi": {"features": ["eta", "phi"], "offset": True},
    "tracks": {"features": ["eta", "tracks", "girth"], "offset": True},
}
AFTER = ("after jetcal", "after json", "after text")
AS_TEXT = ("curve", "bins", "abseta", "offset", "rho", "phi")


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """A function that gives the calibration of a kind, the path of its export, and that loaded."""

    @cache
    def of_kind(kind):
        folder = tmp_path_factory.mktemp("export")
        if kind in KINDS:
            calibration = derive(40_000, **KINDS[kind])
        else:
            first, path, _ = of_kind("offset")
            quietly(jetcal.export, first, f"{folder}/text/", name="Old_V1_MC_L2Relative_AK4PF")
            after = dict(zip(AFTER, (first, path, folder / "text"), strict=True))[kind]
            own = {name: sample(3, 20_000)[2][name] for name in ("eta", "rho", "area")}
            calibration = derive(20_000, ["girth"], seed=3, after=after, variables=own)
        return calibration, folder / "jec.json", exported(calibration, folder / "jec.json")[0]

    return of_kind


def in_turn(corrections, names, reco=RECO):
    for name in names:
        reco = reco * evaluate(corrections[name], reco, VARIABLES)
    return reco


def assert_is_apply(found, calibration):
    wanted = applied(calibration, RECO, VARIABLES)
    assert (np.abs(found - wanted) < 1e-4 * np.maximum(wanted, 5)).all()


def smeared(stack):
    """What coffea makes of the jets, each of which has its truth jet."""
    fields = {"pt": RECO, "mass": RECO, "pt_raw": RECO, "mass_raw": RECO, "pt_gen": TRUTH}
    fields["pt"] = RECO.astype(np.float32)  # coffea takes its seeds from these bits.
    jets = ak.unflatten(ak.zip(VARIABLES | fields), 2)
    names = stack.blank_name_map | OFFICIAL | {name: name for name in VARIABLES}
    names |= {"JetPt": "pt", "JetMass": "mass", "ptRaw": "pt_raw", "massRaw": "mass_raw"}
    built = jetmet_tools.CorrectedJetsFactory(names | {"ptGenJet": "pt_gen"}, stack).build(jets)
    return ak.flatten(built)


def assert_smearing_is_right(built, calibration, tolerance):
    """A factor of 1 moves no jet, and its variation moves one away from its truth."""
    corrected = np.asarray(built.pt_jec)
    assert np.asarray(built.pt) == pytest.approx(corrected, rel=1e-5)
    own = {name: VARIABLES[name] for name in ("eta", "rho")}
    is_inside = (corrected > 20) & (corrected < 1000)
    wanted = quietly(calibration.resolution, corrected, **own)[is_inside]
    assert np.asarray(built.jet_energy_resolution)[is_inside] == pytest.approx(wanted, tolerance)
    is_matched = is_inside & (np.abs(corrected / TRUTH - 1) < 0.05)
    stretch = ((np.asarray(built.JER.up.pt) - TRUTH) / (corrected - TRUTH))[is_matched]
    error = quietly(calibration.resolution_error, corrected, **own)[is_inside] / wanted
    assert 1 / 3 < (np.median(stretch) - 1) / np.median(error) < 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, *AFTER])
def test_the_four_levels_and_the_compound_are_the_calibration(chain, kind):
    calibration, path, corrections = chain(kind)
    assert_is_apply(in_turn(corrections, map(named, LEVELS)), calibration)
    assert_is_apply(in_turn(corrections.compound, [named("L1L2L3Res")]), calibration)
    (compound,) = json.loads(path.read_text())["compound_corrections"]
    assert_is_apply(in_turn(corrections, compound["stack"]), calibration)
    assert np.isfinite(in_turn(corrections, map(named, LEVELS), 0 * RECO)).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, *AFTER])
def test_coffea_corrects_and_smears_from_correctionlib(chain, kind):
    calibration, path, _ = chain(kind)
    load = jetmet_tools.CorrectionLibJECStack.from_file
    built = smeared(load(str(path), "Toy_V1", "MC", JETS, unc_sources=["Total"], jer_tag="Toy_V1"))
    assert_is_apply(np.asarray(built.pt_jec), calibration)
    assert_smearing_is_right(built, calibration, 1e-5)
    assert ak.all(built.JES_Total.up.pt > built.pt)


def text_stack(calibration, folder, tag="Toy_V1", **options):
    name = f"{tag}_MC_L2Relative_{JETS}"
    files, said = with_warnings(jetcal.export, calibration, f"{folder}/", name=name, **options)
    assert all("  " not in path.read_text() for path in files)
    return jetmet_tools.JECStack(read_text(*files)), said


def stated(pattern, said):
    """With room for its rounding, and for single precision where no loss is stated."""
    found = re.search(pattern.replace("N", r"([\d.]+)%"), said)
    return float(found[1]) / 100 + 5e-5 if found else 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("kind", AS_TEXT)
def test_coffea_corrects_and_smears_from_text_with_the_loss_that_is_stated(chain, kind, tmp_path):
    calibration = chain(kind)[0]
    tag = "Summer22_22Sep2023_V3" if kind in ("bins", "rho") else "Toy_V1"
    other = {"Flavor_2018": chain("curve")[0]}
    stack, said = text_stack(calibration, tmp_path, tag, difference=other)
    built = smeared(stack)
    misses = np.asarray(built.pt_jec) / applied(calibration, RECO, VARIABLES) - 1
    assert np.abs(misses).max() < stated("rms, and by up to N", said)
    rms = stated("by N rms", said)
    assert rms < 0.005
    assert np.sqrt(np.mean(misses**2)) < 1.5 * rms
    assert kind in ("curve", "bins") or np.sqrt(np.mean(misses**2)) > rms / 2
    assert_smearing_is_right(built, calibration, stated("changes it by up to N", said) + 0.002)
    assert any("2018" in field for field in built.fields)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["offset", "rho"])
def test_text_leaves_no_dependence_on_pileup_and_no_jet_at_zero(chain, kind, tmp_path):
    calibration = chain(kind)[0]
    corrector = text_stack(calibration, tmp_path)[0].jec
    rho = np.linspace(0, np.quantile(VARIABLES["rho"], 0.99), 50)
    own = {"eta": 0.4 + 0 * rho, "rho": rho, "area": 0.5 + 0 * rho}
    inputs = {key: own[name] for key, name in OFFICIAL.items() if name in own}
    # Bins in eta and a parabola in rho miss by 0.1 to 0.6% over ten seeds. The fault was 2%.
    for reco, tolerance in (
        (30 + 0 * rho, 0.003 if kind == "offset" else 0.008),
        (3 + 0 * rho, 0.3),
    ):
        found = reco * np.asarray(corrector.getCorrection(JetPt=reco.copy(), **inputs))
        assert found == pytest.approx(applied(calibration, reco, own), rel=tolerance)


@pytest.mark.slow
def test_the_text_of_the_pythia_chain_over_all_its_jets(samples, tmp_path):
    # Twin: test_coffea_corrects_and_smears_from_text_with_the_loss_that_is_stated
    path = samples / "pythia_qcd.root"
    study = quietly(jetcal.derive_files, path, weight=1, offset=True, feature="eta")
    calibration = study.calibrations["median"]
    stack, said = text_stack(calibration, tmp_path)
    pairs = jetcal.read_pairs(path, keep=["rho", "area"])
    inputs = {"JetEta": pairs["eta"], "Rho": pairs["rho"], "JetA": pairs["area"]}
    factor = np.asarray(stack.jec.getCorrection(JetPt=pairs["reco"].copy(), **inputs))
    misses = factor * pairs["reco"] / applied(calibration, pairs["reco"], pairs) - 1
    assert np.sqrt(np.mean(misses[pairs["truth"] > 15] ** 2)) < 0.005
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(stated("by N rms", said), rel=0.2)
    assert 0.5 < np.abs(misses).max() / stated("rms, and by up to N", said) < 1


@pytest.mark.parametrize("zero", [0, 300, -1e6])
def test_a_feature_may_lie_far_from_zero(zero, tmp_path):
    x, y, variables = sample(1, 20_000)
    calibration = quietly(jetcal.derive, x, y, feature={"shifted": variables["eta"] + zero})
    compound = exported(calibration, tmp_path / "jec.json")[0].compound[named("L1L2L3Res")]
    own = VARIABLES | {"shifted": VARIABLES["eta"] + zero}
    wanted = applied(calibration, RECO, own)
    assert RECO * evaluate(compound, RECO, own) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.slow
def test_each_level_asks_for_what_it_needs(chain):
    def inputs(kind, level):
        return [item.name for item in chain(kind)[2][named(level)].inputs]

    assert inputs("phi", "L2Relative")[:3] == ["JetEta", "JetPhi", "JetPt"]
    assert {"tracks", "girth"} <= set(inputs("tracks", "L2Relative"))
    for kind in ("curve", "tracks", "after json"):
        assert inputs(kind, "L1FastJet") == ["JetA", "JetEta", "JetPt", "Rho"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", AFTER)
def test_the_offset_of_an_earlier_correction_stays_the_l1(chain, kind):
    """Type-1 MET uses that level alone."""
    found, wanted = (in_turn(chain(own)[2], [named("L1FastJet")]) for own in (kind, "offset"))
    assert np.median(np.abs(found / wanted - 1)) < 0.002 < np.median(np.abs(RECO / wanted - 1))


@pytest.mark.slow
def test_the_stack_of_format_2_still_gives_the_calibration(chain):
    calibration, _, corrections = chain("tracks")
    levels = ("L1FastJet", "L2Girth", "L2Relative", "L2Tracks", "L3Absolute")
    assert_is_apply(in_turn(corrections, map(named, levels)), calibration)


@pytest.mark.parametrize("level", ["L3Absolute", "L2L3Residual", "L1L2L3Res", "JEC"])
def test_a_curve_under_another_level_is_applied_once(chain, level, tmp_path):
    calibration = chain("bins")[0]
    quietly(jetcal.export, calibration, tmp_path / "a.json", name=named(level))
    corrections = correctionlib.CorrectionSet.from_file(str(tmp_path / "a.json"))
    for names in ([named(level)], map(named, LEVELS)):
        assert_is_apply(in_turn(corrections, names), calibration)


@pytest.mark.slow
def test_pocketcoffea_gets_the_same_error_in_its_own_layout(chain, tmp_path):
    calibration, _, usual = chain("offset")
    pocket, _ = exported(calibration, tmp_path / "a.json", scale_factor="pocketcoffea")
    eta = VARIABLES["eta"]
    assert (pocket[named("ScaleFactor")].evaluate(eta, TRUTH) == 1).all()
    up = usual[named("ScaleFactor")].evaluate(eta, TRUTH, "up")
    assert 1 + pocket[named("SFUncertainty")].evaluate(eta, TRUTH) == pytest.approx(up, abs=1e-5)
    assert up.min() > 1


@pytest.mark.slow
def test_a_level_that_text_cannot_hold_is_left_out_and_takes_an_old_one_along(chain, tmp_path):
    def levels_after(calibration):
        _, said = with_warnings(jetcal.export, calibration, tmp_path)
        return {path.name.split("_")[3] for path in tmp_path.iterdir()}, said

    uncertainties = {"Uncertainty", "UncertaintySources"}
    assert levels_after(chain("offset")[0])[0] == {
        *LEVELS[:3],
        "PtResolution",
        "SF",
        *uncertainties,
    }
    levels, said = levels_after(chain("tracks")[0])
    assert levels == {"L1FastJet", "PtResolution", "SF", *uncertainties}
    assert "L2Relative is left out, so these files do NOT calibrate" in said
    levels, said = levels_after(derive(20_000, [], by={"phi": [-3.2, 0, 3.2]}))
    assert levels == {"L2Relative", "L3Absolute", *uncertainties}
    assert "PtResolution and its scale factor are left out" in said


@pytest.mark.parametrize(
    ("name", "source"),
    [
        (named("Total"), "Total"),
        (named("Statistical"), "Statistical"),
        (named("Flavor_2018"), "Flavor_2018"),
        (named("Regrouped_Total"), "Total"),
        ("jes_Statistical", "Statistical"),
    ],
)
def test_the_name_of_a_source_holds_that_source(chain, name, source, tmp_path):
    calibration = chain("bins")[0]
    options = {"difference": {"Flavor_2018": chain("curve")[0]}}
    wanted = exported(calibration, tmp_path / "all.json", **options)[0][named(source)]
    quietly(jetcal.export, calibration, tmp_path / "a.json", name=name, **options)
    found = correctionlib.CorrectionSet.from_file(str(tmp_path / "a.json"))[name]
    assert np.array_equal(found.evaluate(0.5, TRUTH), wanted.evaluate(0.5, TRUTH))
    text = tmp_path / f"{named('Uncertainty')}.junc.txt"
    quietly(jetcal.export, calibration, text, name=name, **options)
    (table,) = read_text(text).values()
    assert np.asarray(table(0.5 + 0 * TRUTH, TRUTH))[:, 0] - 1 == pytest.approx(
        wanted.evaluate(0.5, TRUTH), abs=1e-5
    )


@pytest.mark.slow
def test_no_name_is_replaced_in_silence(chain, cli):
    chain("offset")[0].save("out/calibration_median.json")
    long_name = "Summer22EE_22Sep2023_RunF_V2_MC_{}_AK4PFPuppi"
    assert (
        "style"
        not in cli("export", "out", "--name", long_name.format("L2Relative"), "-o", "a.json").err
    )
    compounds = correctionlib.CorrectionSet.from_file("a.json").compound
    assert list(compounds) == [long_name.format("L1L2L3Res")]
    said = cli("export", "out", "--name", "Summer24_MyJEC", "-o", "text/").err
    assert "Summer24_MyJEC is not in the style" in said
    assert Path("text/Jetcal_V1_MC_L1FastJet_AK4PF.jec.txt").exists()
    assert "holds the correction factor" in cli("export", "out", "-o", f"{named('HF')}.json").err
    cli("export", "out", "--format", "correctionlib", "-o", "set/")
    assert correctionlib.CorrectionSet.from_file("set/jet_jerc.json.gz").compound


@pytest.mark.slow
def test_the_offset_alone_is_the_text_that_the_whole_set_has(chain, tmp_path):
    calibration = chain("offset")[0]
    name = f"{named('L1FastJet')}.txt"
    (alone,) = quietly(jetcal.export, calibration, tmp_path / name)
    quietly(jetcal.export, calibration, f"{tmp_path}/set/", name=named("L2Relative"))
    (in_set,) = tmp_path.glob("set/*L1FastJet*")
    assert alone.read_text() == in_set.read_text()
