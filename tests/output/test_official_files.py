"""CMS's text and correctionlib files as inputs, and a calibration's path in place of itself."""

import gzip
import json
import warnings
from functools import reduce
from pathlib import Path

import correctionlib
import numpy as np
import pytest
from coffea import jetmet_tools
from export_helpers import OFFICIAL, read_text
from support import ROOT, quietly

import jetcal
from jetcal.calibration.existing_correction import ExistingCorrection
from jetcal.calibration.official import nodes
from jetcal.calibration.steps.step import apply_steps

pytestmark = pytest.mark.filterwarnings("ignore:numpy.core is deprecated")  # Inside coffea.

_rng = np.random.default_rng(1)
RECO = np.exp(_rng.uniform(0, 9, 20_000))
JETS = {
    "eta": _rng.uniform(-5.5, 5.5, len(RECO)),
    "phi": _rng.uniform(-np.pi, np.pi, len(RECO)),
    "rho": _rng.uniform(0, 90, len(RECO)),
    "area": _rng.uniform(0.2, 0.8, len(RECO)),
}
TEXTS = {
    "L1FastJet": """{1 JetEta 3 Rho JetPt JetA \
max(0.0001,1-z*([0]+[1]*x*(1+[2]*log(y)))/y) Correction L1FastJet}
  -5.191  0  9  0 70  8 6500  0 10  -0.5 0.4 0.05
  0  5.191  9  0 50  9 6500  0 10  0.5 0.3 1e-02
""",
    "L2Relative": """{2 JetEta JetPhi 1 JetPt \
(x<[2])*[0]+(x>=[2])*([0]+[1]*TMath::Erf(-log10(x)*.5)) Correction L2Relative}
-4 1 -3.1416 0 5 5 900 1.3 0.1 12
-4 1 0 3.1416 5 5 900 1.2 0.2 12
1 4 -3.1416 3.1416 5 7 400 1.4 0.3 20
""",
    "L3Absolute": "{1 JetEta 1 JetPt 1 Correction L3Absolute}\n-5.191 5.191 2 4 5000\n",
    "L2L3Residual": """{1 JetEta 1 JetPt [0]*pow(x,[1]) Correction L2Relative}
-5 5 4 4 5000 1.1 -0.01
""",
    "L1RC": "{1 JetEta 1 JetPt [0] Correction L1FastJet}\n-5 5 3 4 5000 0.5\n",
    "PtResolution": """{2 JetEta Rho 1 JetPt sqrt([0]*[0]/x+[1]*[1]) Resolution}
-4 4 0 30 4 15 3000 0.9 0.04
-4 4 30 99 4 15 3000 1.2 0.04
""",
    "Uncertainty": '{1 JetEta 1 JetPt "" Correction Uncertainty}\n-5 5 6 9 .1 .1 99 .01 .01\n',
}
LEVELS = ("L1FastJet", "L2Relative", "L3Absolute", "L2L3Residual")


@pytest.fixture
def files(tmp_path):
    (tmp_path / "set").mkdir()
    paths = {level: tmp_path / "set" / f"Toy_V1_MC_{level}_AK4PF.txt" for level in TEXTS}
    for level, path in paths.items():
        path.write_text(TEXTS[level])
    return paths


def by_jetcal(named):
    return apply_steps(ExistingCorrection.named(named).steps, RECO, JETS) / RECO


def by_coffea(*paths):
    with warnings.catch_warnings(), np.errstate(over="ignore"):  # It tries each formula on 50s.
        warnings.filterwarnings("ignore", "binning for file")  # One official file overlaps.
        tables = read_text(*paths)
    renamed = {f"A_B_MC_{name.split('_')[-2]}_J": table for name, table in tables.items()}
    corrector = jetmet_tools.FactorizedJetCorrector(**renamed)
    values = {key: JETS[name] for key, name in OFFICIAL.items()} | {"JetPt": RECO.copy()}
    return np.asarray(corrector.getCorrection(**{key: values[key] for key in corrector.signature}))


def test_each_official_text_file_gives_what_coffea_gives(samples):
    # Twin: test_text_singly_and_as_a_set_gives_what_coffea_gives
    paths = sorted((samples / "jec").glob("*.jec.txt*"))
    assert len(paths) == 4
    for path in paths:
        assert by_jetcal(path) == pytest.approx(by_coffea(path), rel=1e-6), path


@pytest.mark.slow
def test_text_singly_and_as_a_set_gives_what_coffea_gives(files):
    for level in LEVELS:
        assert by_jetcal(files[level]) == pytest.approx(by_coffea(files[level]), rel=1e-6)
    four = [files[level] for level in LEVELS]
    folder = four[0].parent
    for named in (
        folder,
        f"{folder}/*.txt",
        four[::-1],
        ",".join(map(str, four)),
        f"{folder}:L1L2L3Res",
    ):
        assert by_jetcal(named) == pytest.approx(by_coffea(*four), rel=1e-5)
    assert by_jetcal(four[:2]) == pytest.approx(by_coffea(*four[:2]), rel=1e-5)
    assert np.array_equal(by_jetcal(f"{folder}:L2Relative"), by_jetcal(four[1]))


def test_what_cms_reads_and_coffea_does_not(tmp_path):
    text = "# A comment\r\n{1 JetEta 1 JetPt [0]-x^2*1e-09 Correction L2Relative}\r\n"
    rows = "2 3 3 1 1e4 1.5\r\n-1 1 3 1 1e4 2\r\n"
    (path := tmp_path / "mine.txt.gz").write_bytes(gzip.compress((text + rows).encode()))
    eta = JETS["eta"]
    wanted = (
        np.select([np.abs(eta) < 1, np.abs(eta - 2.5) < 0.5], [2, 1.5], np.nan) - RECO**2 * 1e-9
    )
    assert by_jetcal(path) == pytest.approx(np.nan_to_num(wanted, nan=1))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXTS["L2Relative"] + "4 5 -3 3 5 5 900 1.2\n", "line 5 does not have the 10 numbers"),
        (TEXTS["L3Absolute"] + "-5.191 5.191 2 4 5000\n", "the same bin"),
        (TEXTS["L3Absolute"] + "6 7 2 4\n", "does not have the 5 numbers"),
        (TEXTS["L3Absolute"] * 2, "several sections"),
        (TEXTS["L3Absolute"].replace("Correction", "Response"), "no formula for a factor"),
        (TEXTS["L3Absolute"].replace("Pt 1 ", "Pt open(x) "), r"has open\(x\)"),
        (TEXTS["L3Absolute"].replace("Pt 1 ", f"Pt {'(' * 5000}1{')' * 5000} "), "deeper than"),
        (TEXTS["Uncertainty"], "corrects nothing"),
        (TEXTS["PtResolution"], "corrects nothing"),
    ],
    ids=range(9),
)
def test_text_that_is_no_correction_is_refused(text, cause, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(jetcal.JetcalError, match=cause):
        by_jetcal(tmp_path / "a.txt")


def formula(expression):
    return nodes.formula(expression, "JetPt")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (formula("(" * 5000 + "1" + ")" * 5000), "brackets deeper than the limit"),
        (nodes.transform("JetPt", formula("+".join("x" * 200_000)), 1.0), "more operators"),
        (nodes.binning("JetPt", [0.0, 9.0], [1.0], nodes.formula_reference(0, [1.0])), "too few"),
        (reduce(lambda node, _: nodes.absolute("JetPt", node), range(300), 1.0), "nested deeper"),
        ({"nodetype": "formularef"}, "'index' is missing"),
    ],
    ids=range(5),
)
def test_what_would_crash_correctionlib_is_refused_first(data, cause, tmp_path):
    correction = nodes.correction("c", "", ["JetPt"], data, [formula("[0]+[1]*x")])
    (tmp_path / "c.json").write_text(json.dumps({"schema_version": 2, "corrections": [correction]}))
    with pytest.raises(jetcal.JetcalError, match=cause):
        by_jetcal(tmp_path / "c.json")


def test_a_study_after_text_repeats_from_its_configuration_and_its_file(files, cli):
    after = [str(files[level].relative_to(Path.cwd())) for level in ("L2L3Residual", "L3Absolute")]
    Path("in.toml").write_text(f"files = '{ROOT}/data/example.root'\nafter = {after}")
    cli("derive", "--config", "in.toml", "--no-report", "-o", "out")
    again = quietly(jetcal.derive_files, config="out/config.toml").calibrations["median"]
    for path in files.values():
        path.unlink()
    assert jetcal.load("out").apply(50, eta=1) == again.apply(50, eta=1)


def test_compare_shows_the_official_resolution_and_inspect_what_a_set_holds(
    files, cli, calibration
):
    calibration.save("ours/calibration_median.json")
    rows = jetcal.compare({"ours": "ours", "CMS": "set"}, "both", at={"rho": 40}).where(name="CMS")
    corrected = np.clip(rows["factor"] * rows["reco"], 15, 3000)
    assert rows["resolution"] == pytest.approx(np.sqrt(1.2**2 / corrected + 0.04**2), rel=1e-6)
    assert list(Path("both/plots").glob("resolution_*.png"))
    assert all(f"_{level}_" in cli("inspect", "set").out for level in (*TEXTS, "L1L2L3Res"))
    assert "JetEta, JetPhi, JetPt" in cli("inspect", files["L2Relative"]).out


def test_short_names_in_correctionlib(calibration, cli):
    quietly(jetcal.export, calibration, "jec.json.gz")
    wanted = correctionlib.CorrectionSet.from_file("jec.json.gz")["Jetcal_V1_MC_L2Relative_AK4PF"]
    for name in ("L2Relative", "MC_L2Relative_AK4PF"):
        assert by_jetcal(f"jec.json.gz:{name}") == pytest.approx(wanted.evaluate(JETS["eta"], RECO))
    with pytest.raises(jetcal.JetcalError, match="no 'Total' among its corrections"):
        by_jetcal("jec.json.gz:Total")
    with pytest.raises(jetcal.JetcalError, match=r"several corrections.*It holds .*AK4PF$"):
        by_jetcal("jec.json.gz:AK4PF")
    assert "Jetcal_V1_MC_PtResolution_AK4PF" in cli("inspect", "jec.json.gz").out


def test_the_official_file_gives_mc_and_its_resolution(samples, calibration):
    # Twin: test_compare_shows_the_official_resolution_and_inspect_what_a_set_holds
    path = samples / "jec/jet_jerc_Summer22_V3.json.gz"
    rows = jetcal.compare([calibration, f"{path}:L2Relative"], at={"rho": 20})
    rows = rows.where(name="Summer22_22Sep2023_V3_MC_L2Relative_AK4PFPuppi")
    official = correctionlib.CorrectionSet.from_file(str(path))
    width = official["Summer22_22Sep2023_JRV1_MC_PtResolution_AK4PFPuppi"]
    wanted = width.evaluate(rows["eta"], rows["factor"] * rows["reco"], 20.0)
    assert len(rows) and rows["resolution"] == pytest.approx(wanted)


@pytest.mark.slow
def test_a_path_or_a_study_will_do_for_a_calibration(cli):
    example = ROOT / "data/example.root"
    cli("derive", example, "--no-report", "-o", "out")
    calibration = jetcal.load("out/calibration_median.json")
    x = np.linspace(30, 300, 2000)
    for given in ("out", Path("out/calibration_median.json")):
        assert jetcal.load(given).apply(50) == calibration.apply(50)
        for use in (
            lambda own: jetcal.closure(own, x, 0.8 * x)["closure"],
            lambda own: jetcal.closure_files(own, example).closure["closure"],
            lambda own: jetcal.predict(own, points=[50])["closure_exact"],
            lambda own: jetcal.derive(x, 0.8 * x, after=own).apply(x),
            lambda own: jetcal.export(own, "e.json", difference={"Same": own})[0].read_bytes(),
        ):
            np.testing.assert_array_equal(quietly(use, given), quietly(use, calibration))
        assert jetcal.plots.response(given).axes and jetcal.plots.correction(given).axes
    cli("apply", "out", example, "-o", "friends")
    cli("fill", example, "--calibration", "out", "-o", "filled.root")
    assert (
        "is an input"
        in cli("derive", example, "--after", "out", "--force", "-o", "out", status=2).err
    )
    cli("derive", example, "--estimator", "mean,median", "--no-report", "-o", "two")
    assert "name one of calibration_mean.json" in cli("export", "two", "-o", "a.json", status=2).err
    cli("closure", "two", example, "--no-report", "-o", "check")
