import csv
import re
import warnings
from pathlib import Path

import correctionlib
import numpy as np
import pytest
import uproot
from support import quietly

import jetcal
from jetcal.exports.atlas.read_back import CalibrationTool, Jets
from validation.mass import Jets as LargeJets

MIDDLES = np.arange(-4.45, 4.5, 0.1)
TERMS = [0.3, 0.12, -0.006, 0, 0, 0, 0]
SHIFT = [0.02, -0.002, 0, 0, 0, 0, 0]


def write_constants(path, *lines):
    """Two bins, of which the second has a tenth less response."""
    entries = ["# A comment", "JES.EtaBins: -3 1", "+JES.EtaBins: 3", "JES.EtaBins: 0 1", *lines]
    for number, scale in enumerate((1, 0.9)):
        entries.append(f"JES.Jets_Bin{number}:\t" + " ".join(str(scale * t) for t in TERMS))
        entries.append(f"EtaCorr.Jets_Bin{number}: " + " ".join(map(str, SHIFT)))
        entries.append(f"EmaxJES.Jets_Bin{number}: {(800, -1)[number]}")
    path.write_text("\r\n".join(entries))
    return path


def plain_response(energy, eta, method=0, is_frozen=False, forward=10):
    def curve(at):
        return (0.9 if eta >= 1 else 1) * np.polyval(TERMS[::-1], np.log(at))

    if energy / np.cosh(eta) >= (forward if abs(eta) >= 1.9 else 10):
        return curve(min(energy, 800) if is_frozen and eta < 1 else energy)
    if method == 0:
        return curve(10 * np.cosh(eta))
    cutoff = 10 * np.cosh(1) if eta >= 1 else forward * np.cosh(-3)
    slope = (curve(cutoff + 1e-4) - curve(cutoff - 1e-4)) / 2e-4
    if method == 1:
        return curve(cutoff) + slope * (energy - cutoff)
    conditions = [[1, 0, 0], [1, cutoff, cutoff**2], [0, 1, 2 * cutoff]]
    return np.linalg.solve(conditions, [0.25, curve(cutoff), slope]) @ energy ** np.arange(3)


def exported(calibration, directory, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jetcal.export(calibration, directory, format="atlas", name="Jets", **options)
    tools = [CalibrationTool(directory / f"Jets{end}.config", "Jets") for end in ("", "_spline")]
    return tools, " | ".join(str(each.message) for each in caught)


def detector(seed, count, quantity):
    rng = np.random.default_rng(seed)
    pt, eta = 20 * 50 ** rng.random(count), rng.uniform(-4.5, 4.5, count)
    truth = pt * np.cosh(eta) if quantity == "energy" else pt
    response = (0.95 - 1.2 / np.sqrt(pt)) * (1 - 0.15 * np.exp(-(((eta - 1.4) / 0.3) ** 2)))
    reco_eta = eta + 0.03 * np.sin(2 * eta) + rng.normal(0, 0.02, count)
    return truth, truth * response * rng.normal(1, 0.08, count), eta, reco_eta


@pytest.mark.parametrize("config", ["polynomial.config", "spline.config", "mass.config"])
def test_the_reader_gives_what_the_code_of_atlas_gives(samples, config):
    # Twin: test_the_reader_follows_each_rule_at_the_ends
    with (samples / "atlas/expected.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row.pop("config") == config]
    wanted = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
    tool = CalibrationTool(samples / "atlas" / config, "AntiKt4TopoEM")
    found = tool(Jets(wanted["pt"], wanted["eta"], wanted["mass"]))
    for name in ("pt", "eta", "mass", "energy"):
        np.testing.assert_allclose(getattr(found, name), wanted[f"new_{name}"], rtol=1e-6)


@pytest.mark.parametrize(
    "rule", [{}, {"method": 1, "is_frozen": True}, {"method": 2}, {"method": 1, "forward": 7}]
)
def test_the_reader_follows_each_rule_at_the_ends(tmp_path, rule):
    path = write_constants(
        tmp_path / "c.config",
        f"LowPtJESExtrapolationMethod: {rule.get('method', 0)}",
        f"Jets.FreezeJEScorrectionatHighE: {rule.get('is_frozen', 0)}",
        f"Jets.UseSecondaryMinPtForETAJES: {'forward' in rule}",
        "Jets.MinPtForETAJES: 10.9",
    )
    pt, eta = (g.ravel() for g in np.meshgrid([3, 8, 10.5, 60, 3000], [-4, -2.0, 0.3, 1.2, 2.5, 4]))
    jets = Jets(pt, eta, 0.1 * pt)
    found = CalibrationTool(path, "Jets")(jets)
    energy = [e / plain_response(e, own, **rule) for e, own in zip(jets.energy, eta, strict=True)]
    # Far beyond its bin, the parabola falls below zero.
    np.testing.assert_allclose(found.energy, np.abs(energy), rtol=1e-7)
    held = np.minimum(np.maximum(energy, 8 * np.cosh(eta)), 2500)
    np.testing.assert_allclose(found.eta, eta - np.polyval(SHIFT[::-1], np.log(held)))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("EtaCorr.Jets_Bin1: 0 0 0 0 0 0 0 0", "same number of terms"),
        ("JES.Jets_Bin0: 1 x", "must hold numbers"),
        ("+JES.EtaBins: 4", "Bin2 is missing"),
        ("+JES.EtaBins: 2", "rising edges"),
        ("LowPtJESExtrapolationMethod: 3", "0, 1 or 2"),
        ("Jets.isSpline: true", "CalibHists is missing"),
        ("Jets.isSpline: true\nAbsoluteJES.CalibHists: A/c.config", "cannot read etaJes"),
        ("AbsoluteJES.CalibFile: JetCalibTools/other.config", "is not beside"),
        ("JES.Others_Bin0: 1", "several corrections"),
    ],
)
def test_a_flawed_file_says_why(tmp_path, line, cause):
    path = write_constants(tmp_path / "c.config", line)
    with pytest.raises(jetcal.JetcalError, match=cause):
        jetcal.compare([path, path])


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["energy", "pt"])
@pytest.mark.parametrize("way", ["feature", "by"])
def test_an_export_agrees_with_apply_at_the_middle_of_each_bin(tmp_path, quantity, way):
    truth, reco, true_eta, eta = detector(1, 150_000, quantity)
    options = {way: {"eta": eta if way == "feature" else (eta, "atlas")}}
    calibration = quietly(
        jetcal.derive, truth, reco, quantity=quantity, eta_correction=(true_eta, eta), **options
    )
    tools, notes = exported(calibration, tmp_path)
    pt, eta = (grid.ravel() for grid in np.meshgrid(np.geomspace(15, 800, 40), MIDDLES))
    jets = Jets(pt, eta, 0 * pt)
    wanted = quietly(calibration.apply, jets.value(quantity), eta=eta)
    is_fitted = calibration._chain.is_fitted(wanted, {"eta": eta})
    assert is_fitted.mean() > 0.9
    stated = re.search(r"within ([\d.]+)% as polynomials, and within ([\d.]+)% as splines", notes)
    for tool, limit, percent in zip(tools, (2e-3, 2e-4), stated.groups(), strict=True):
        found = tool(jets)
        misses = np.abs(found.value(quantity) / wanted - 1)
        worst = misses[is_fitted].max()
        assert worst < limit
        assert worst / 3 < float(percent) / 100 < limit
        shifted = calibration.apply_eta(jets.value(quantity), eta=eta)
        is_free = found.energy < 2500  # ATLAS holds the shift from there on.
        np.testing.assert_allclose(found.eta[is_free], shifted[is_free], atol=1e-3)
    assert "; eta by" in notes


@pytest.mark.slow
def test_a_response_that_pileup_bends_sharply_is_followed_too(samples, tmp_path):
    # Twin: test_an_export_agrees_with_apply_at_the_middle_of_each_bin
    options = {"feature": "eta", "eta_correction": True, "weight": 1}
    study = quietly(jetcal.derive_files, samples / "pythia_qcd.root", **options)
    calibration = study.calibrations["median"]
    tools, _ = exported(calibration, tmp_path)
    pt, eta = np.meshgrid(np.geomspace(15, 1500, 60), MIDDLES[np.abs(MIDDLES) < 4])
    jets = Jets(pt.ravel(), eta.ravel(), np.zeros(pt.size))
    wanted = calibration.apply(jets.pt, eta=jets.eta)
    for tool, limit in zip(tools, (2e-3, 2e-4), strict=True):
        np.testing.assert_allclose(tool(jets).pt, wanted, rtol=limit)


@pytest.mark.slow
def test_the_files_are_laid_out_as_the_tool_needs(calibration, tmp_path):
    (polynomials, _), notes = exported(calibration, tmp_path)
    assert "taken as the pT" in notes
    lines = (tmp_path / "Jets_EtaJES.config").read_text().splitlines()[1:]
    entries = {key: values.split() for key, values in (line.split(":") for line in lines)}
    bins = len(entries["JES.EtaBins"]) - 1
    assert bins <= 90
    assert {len(entries[f"{k}.Jets_Bin{n}"]) for k in ("JES", "EtaCorr") for n in range(bins)} == {
        9
    }
    assert len(uproot.open(tmp_path / "Jets_EtaJES.root")["etaJes"]) == bins + 1
    main = (tmp_path / "Jets.config").read_text()
    assert "AbsoluteJES.CalibFile: JetCalibTools/CalibrationFactors/Jets_EtaJES.config" in main
    assert re.search(r"Jets.MinPtForETAJES: \d+\n", main)
    outside = polynomials(Jets(np.array([50.0, 50]), np.array([-2.51, 5]), np.zeros(2)))
    assert outside.pt == pytest.approx(50)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["energy", "pt"])
def test_the_mass_scale_gives_the_calibrated_mass(tmp_path, quantity):
    calibration = LargeJets.drawn(1, 50_000).derive(quantity=quantity)
    (_, tool), notes = exported(calibration, tmp_path)
    assert uproot.open(tmp_path / "Jets_JMS.root").classnames() == {"Jets_JMS;1": "TH3F"}
    assert "EtaJES knows no mass" in notes
    pt, ratio = (g.ravel() for g in np.meshgrid([250.0, 700, 1500], [0.06, 0.15, 0.3]))
    jets = Jets(pt, np.full(9, -0.85), pt * ratio)
    wanted = calibration.apply_mass(jets.value(quantity), mass=jets.mass)
    np.testing.assert_allclose(tool(jets).mass, wanted, rtol=4e-3)
    kept = tool.after_eta_jes(jets).value(quantity)
    np.testing.assert_allclose(tool(jets).value(quantity), kept)

    exported(jetcal.derive_model(model="linear"), tmp_path)
    assert not (tmp_path / "Jets_JMS.root").exists()


@pytest.mark.slow
def test_a_chain_that_the_format_cannot_hold_is_refused(detector_study, jets, tmp_path):
    truth, reco, eta = (values[:20_000] for values in jets)
    cases = {
        "holds no offset": detector_study.calibrations["median"],
        "not on tracks": quietly(jetcal.derive, truth, reco, feature={"tracks": eta}),
        "up to 90 bins": quietly(jetcal.derive, truth, reco, by={"abseta": (eta, "lin:0:3:46")}),
        "derive both with --mass": quietly(jetcal.derive, truth, reco, quantity="mass"),
    }
    for cause, calibration in cases.items():
        with pytest.raises(jetcal.JetcalError, match=cause):
            exported(calibration, tmp_path)
    with pytest.raises(jetcal.JetcalError, match="--name"):
        jetcal.export(jetcal.derive_model(), tmp_path, format="atlas")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("quantity", ["energy", "pt"])
def test_after_and_compare_apply_it_to_either_quantity(tmp_path, quantity):
    path = write_constants(tmp_path / "c.config")
    rng = np.random.default_rng(1)
    raw = Jets(15 * 40 ** rng.random(20_000), rng.uniform(-2.9, 2.9, 20_000), np.zeros(20_000))
    reco, truth = raw.value(quantity), CalibrationTool(path, "Jets")(raw).value(quantity)
    options = {"after": f"{path}:Jets", "variables": {"eta": raw.eta}, "quantity": quantity}
    calibration = quietly(jetcal.derive, truth, reco, **options)
    np.testing.assert_allclose(calibration.apply(reco, eta=raw.eta), truth, rtol=2e-4)
    table = quietly(jetcal.compare, [calibration, path])
    assert table.where(table["reco"] < 500)["ratio"] == pytest.approx(1, abs=2e-4)
    (file,) = quietly(jetcal.export, calibration, tmp_path / "x.json")
    (compound,) = correctionlib.CorrectionSet.from_file(str(file)).compound.values()
    factor = compound.evaluate(0.5, raw.eta, reco, 0.0)
    np.testing.assert_allclose(reco * factor, truth, rtol=3e-4)


def test_inspect_lists_the_kinds_of_jet(tmp_path, cli):
    assert "EtaJES" in str(cli("inspect", write_constants(tmp_path / "c.config")))


@pytest.mark.slow
def test_physlite_becomes_the_files_with_no_expression(samples, cli):
    # Twin: test_written_physlite_becomes_the_files_of_atlas
    options = ("--quantity", "energy", "--feature", "eta", "--eta-correction", "--mass")
    cli(
        "derive",
        samples / "atlas_physlite_951.root",
        *options,
        "--lepton-overlap",
        0.2,
        "-o",
        "out",
    )
    cli("export", "out", "--format", "atlas", "--name", "AntiKt4EMPFlow", "-o", "atlas/")
    jets = Jets(np.array([60.0]), np.array([0.55]), np.array([8.0]))
    found = CalibrationTool(Path("atlas/AntiKt4EMPFlow_spline.config"), "AntiKt4EMPFlow")(jets)
    wanted = jetcal.load("out").apply_mass(jets.energy, mass=jets.mass, eta=jets.eta)
    mirrored = jetcal.load("out").apply_mass(jets.energy, mass=jets.mass, eta=-jets.eta)
    assert found.mass == pytest.approx((wanted + mirrored) / 2, rel=0.03)


def test_more_bins_than_eta_jes_holds_are_refused(tmp_path):
    calibration = jetcal.derive_model(
        by={"eta": np.linspace(-4, 4, 92).tolist()}, estimator="median"
    )
    with pytest.raises(jetcal.JetcalError, match=r"up to 90 bins of signed eta, .* has 91"):
        jetcal.export(calibration, tmp_path, format="atlas", name="Jets")
