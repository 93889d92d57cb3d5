"""Corrections side by side, against evaluating each on its own."""

from pathlib import Path

import correctionlib
import numpy as np
import pytest
from support import quietly, read_csv

import jetcal


@pytest.fixture(scope="module")
def chain(ntuples):
    return jetcal.derive_files(ntuples[0], feature=["eta", "rho"]).calibrations["median"]


def test_a_known_ratio_is_found():
    truth = np.geomspace(20, 500, 20_000)
    reco = truth * np.random.default_rng(1).normal(1, 0.02, len(truth))
    found = {name: quietly(jetcal.derive, truth, k * reco) for name, k in (("a", 1), ("b", 0.8))}
    table = jetcal.compare(found)
    assert set(table.where(name="a")["ratio"]) == {1}
    other = table.where(name="b", fitted=True)
    assert len(other) > 20
    assert (np.abs(other["ratio"] - 1.25) < 2 * other["ratio_error"]).all()
    assert other["ratio_error"].max() < 0.005


@pytest.mark.slow
def test_factors_are_those_of_apply_at_the_stated_variables(chain, calibration):
    table = jetcal.compare({"chain": chain, "bins": calibration}, at={"rho": 12})
    for name, each in {"chain": chain, "bins": calibration}.items():
        rows = table.where(name=name)
        wanted = each.apply(rows["reco"], eta=rows["eta"], rho=12) / rows["reco"]
        assert rows["factor"] == pytest.approx(wanted, rel=1e-12)
    assert not table.where(np.abs(table["eta"]) > 2.6, name="bins")["fitted"].any()


@pytest.mark.slow
def test_a_calibration_agrees_with_its_own_export(chain, tmp_path):
    quietly(jetcal.export, chain, tmp_path / "jec.json.gz")
    table = jetcal.compare([chain, f"{tmp_path}/jec.json.gz:Jetcal_V1_MC_L1L2L3Res_AK4PF"])
    assert table["ratio"] == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_an_official_file_gives_what_correctionlib_gives(chain, samples):
    # Twin: test_a_calibration_agrees_with_its_own_export
    path = next((samples / "jec").glob("*jerc*.json*"))
    official = correctionlib.CorrectionSet.from_file(str(path)).compound
    name = next(name for name in official if "_MC_" in name)
    rows = jetcal.compare({"ours": chain, "CMS": f"{path}:{name}"}).where(name="CMS")
    columns = {"JetA": "area", "JetEta": "eta", "JetPt": "reco", "Rho": "rho", "JetPhi": "phi"}
    inputs = [rows[columns[variable.name]] for variable in official[name].inputs]
    assert rows["factor"] == pytest.approx(official[name].evaluate(*inputs), rel=1e-12)


@pytest.mark.slow
def test_the_command_compares_studies_and_writes_a_page(cli, ntuples):
    for name, path in zip(("pythia", "<b>herwig$"), ntuples, strict=False):
        cli("derive", path, "--by", "abseta=0,1.3,5.2", "--no-report", "-o", name)
    assert "Ratio to pythia" in cli("compare", "pythia", "<b>herwig$", "-o", "both").out
    table = read_csv("both/comparison.csv")
    other = (table["name"] == "<b>herwig$") & (table["fitted"] == "True")
    assert (np.abs(table["ratio"] - 1)[other] < 4 * table["ratio_error"][other]).all()
    page = Path("both/report.html").read_text(encoding="utf-8")
    assert "<b>herwig" not in page
    assert page.count("<img") == len(list(Path("both/plots").glob("*.png"))) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "options", "cause"),
    [(1, {}, "2 to 12 corrections"), (2, {"at": {"roh": 1}}, "roh is not one of .* rho")],
)
def test_a_comparison_that_cannot_be_made_says_why(chain, count, options, cause):
    with pytest.raises(jetcal.JetcalError, match=cause):
        jetcal.compare([chain] * count, **options)
