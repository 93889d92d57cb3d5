import json
import pickle
import pickletools

import numpy as np
import pytest
from support import ROOT, quietly, read_csv

import jetcal
from jetcal.calibration.calibration import chain_of
from jetcal.response.thresholds.threshold import RegionThresholds
from jetcal.study.closure_maps import closure_maps

STORED = ROOT / "tests" / "stored"


def test_a_saved_calibration_loads_bit_for_bit(calibration, tmp_path):
    calibration.save(tmp_path / "c.json")
    loaded, y = jetcal.load(tmp_path / "c.json"), np.geomspace(1, 1e4, 500)
    for method in ("apply", "response", "response_error", "error"):
        assert np.array_equal(
            getattr(loaded, method)(y, eta=2), getattr(calibration, method)(y, eta=2)
        )
    assert (loaded.provenance, repr(loaded)) == (calibration.provenance, repr(calibration))


def swap_coefficients(stored):
    values = stored["regions"][1]["f"]["coefficients"]
    values[4], values[5] = values[5], values[4]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (swap_coefficients, "damaged: in eta -1.3 to 0, the curve is not increasing between"),
        (lambda s: s.update(format_version=99), "format version 99.*upgrade jetcal"),
        (lambda s: s.update(format="other"), "not a jetcal calibration"),
        (lambda s: s["regions"].pop(), "makes 4 regions, but 3"),
        (lambda s: s["by"]["eta"].reverse(), "sorted"),
        (lambda s: s.pop("extrapolation"), "extrapolation is missing"),
        (lambda s: s["regions"][0]["f"]["coefficients"].pop(), "needs .* coefficients"),
        (lambda s: s["regions"][0]["f"]["breaks"].append(float("nan")), "finite"),
    ],
)
def test_an_edited_file_is_refused_with_the_reason(calibration, tmp_path, edit, message):
    calibration.save(path := tmp_path / "c.json")
    edit(stored := json.loads(path.read_text()))
    path.write_text(json.dumps(stored))
    with pytest.raises(jetcal.JetcalError, match=message):
        jetcal.load(path)


def test_a_truncated_or_missing_file_is_refused(calibration, tmp_path):
    with pytest.raises(jetcal.JetcalError, match=r"cannot read .*c\.json"):
        jetcal.load(path := tmp_path / "c.json")
    calibration.save(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(jetcal.JetcalError, match=r"c\.json is truncated"):
        jetcal.load(path)


@pytest.mark.parametrize("name", ["calibration_v1_plain", "calibration_v1_exact"])
def test_calibrations_of_format_1_load_and_give_what_they_gave(name):
    wanted, loaded = (
        read_csv(STORED / "calibration_v1_values.csv"),
        jetcal.load(STORED / f"{name}.json"),
    )
    assert loaded.apply(wanted["reco"], eta=wanted["eta"]) == pytest.approx(wanted[name], rel=1e-7)


def test_a_histogram_file_of_format_1_is_read_whole():
    study = jetcal.derive_files(STORED / "histograms_v1.root")
    wanted = read_csv(STORED / "histograms_v1_values.csv")
    assert np.array_equal(study.closure["jets"], wanted["jets"])
    assert study.closure["response"] == pytest.approx(wanted["response"], rel=1e-6)
    assert study.closure_sample == "held_out"


def test_a_skim_and_a_configuration_of_format_1_still_run():
    study = jetcal.derive_files(config=STORED / "config_v1.toml")
    wanted = read_csv(STORED / "histograms_v1_values.csv")
    assert np.array_equal(study.closure["jets"], wanted["jets"])
    assert study.closure["efficiency"] == pytest.approx(wanted["efficiency"])


@pytest.mark.parametrize("kind", ["binned", "chain"])
@pytest.mark.parametrize("method", ["apply", "error", "resolution"])
def test_calibrations_of_format_2_load_and_give_what_they_gave(kind, method):
    wanted = read_csv(STORED / "calibration_v2_values.csv")
    calibration = jetcal.load(STORED / f"calibration_v2_{kind}.json")
    variables = {name: wanted[name] for name in ("eta", "phi", "rho", "area", "tracks", "flavour")}
    found = quietly(getattr(calibration, method), wanted["value"], **variables)
    assert found == pytest.approx(wanted[f"{kind}_{method}"], rel=1e-7, nan_ok=True)


@pytest.mark.parametrize("kind", ["binned", "chain", "mass"])
def test_calibrations_of_format_3_load_and_give_what_they_gave(kind):
    wanted = read_csv(STORED / "calibration_v3_values.csv")
    calibration = jetcal.load(STORED / f"calibration_v3_{kind}.json")
    variables = {name: wanted[name] for name in ("eta", "rho", "area", "tracks", "mass")}
    methods = [name.removeprefix(f"{kind}_") for name in wanted if name.startswith(f"{kind}_")]
    assert len(methods) == (7 if kind == "mass" else 4)
    for method in methods:
        share = [0.1] if method == "quantile" else []
        found = quietly(getattr(calibration, method), *share, wanted["value"], **variables)
        assert found == pytest.approx(wanted[f"{kind}_{method}"], rel=1e-7, nan_ok=True), method


@pytest.mark.parametrize(
    ("source", "values", "steps"),
    [
        ({"files": STORED / "histograms_v2.root"}, "histograms_v2", ["curve"]),
        ({"files": STORED / "shard_v2.root"}, "skim_v2", ["tracks", "curve"]),
        ({"config": STORED / "config_v2.toml"}, "skim_v2", ["tracks", "curve"]),
        ({"files": STORED / "histograms_v3.root"}, "histograms_v3", ["curve"]),
        ({"files": STORED / "shard_v3.root"}, "skim_v3", ["tracks", "curve"]),
        ({"config": STORED / "config_v3.toml"}, "skim_v3", ["offset", "tracks", "curve"]),
    ],
    ids=[f"{kind} {n}" for n in (2, 3) for kind in ("histograms", "shard", "config and skim")],
)
def test_the_other_stored_files_are_read_whole(source, values, steps):
    study = jetcal.derive_files(**source)
    assert study.calibrations["median"].steps == steps
    for name, column in read_csv(STORED / f"{values}_values.csv").items():
        assert study.closure[name] == pytest.approx(column, rel=1e-6, nan_ok=True)


def test_closure_histograms_of_format_3_give_what_their_jets_give():
    calibration = STORED / "calibration_v3_chain.json"
    stored, direct = (
        jetcal.closure_files(calibration, STORED / name, tolerance=0.01)
        for name in ("closure_v3.root", "skim_v3.root")
    )
    assert stored.verdict == direct.verdict
    assert stored.feature_closure["closure"] == pytest.approx(
        direct.feature_closure["closure"], nan_ok=True
    )


def test_a_calibration_of_format_2_keeps_its_band_beyond_a_features_range(tmp_path):
    jetcal.load(STORED / "calibration_v2_chain.json").save(tmp_path / "again.json")
    calibration = jetcal.load(tmp_path / "again.json")
    variables = {"eta": 1, "phi": 0, "rho": 20, "area": 0.5}
    near, far = calibration.error(100, tracks=np.array([100, 1000]), **variables)
    assert near == far < 5
    with pytest.warns(jetcal.JetcalWarning, match="have tracks outside the fitted range"):
        calibration.apply(100, tracks=100, **variables)


def test_closure_histograms_of_format_2_are_still_judged_against_the_features():
    calibration = STORED / "calibration_v2_chain.json"
    stored, direct = (
        jetcal.closure_files(calibration, STORED / name, tolerance=0.01)
        for name in ("closure_v2.root", "skim_v2.root")
    )
    assert stored.verdict.passed and "against rho, phi, tracks" in stored.verdict.message
    assert stored.feature_closure["closure"] == pytest.approx(
        direct.feature_closure["closure"], nan_ok=True
    )
    chain = chain_of(jetcal.load(calibration))
    for each in closure_maps(stored._histograms, chain, [RegionThresholds()]):
        everything = tuple(np.ones(size, bool) for size in each.response.jets.shape)
        closure, error = each.closure_in(everything)
        assert abs(closure - 1) < 4 * error < 0.015


def test_a_pickle_names_no_module_that_could_move(calibration):
    pickled = pickle.dumps(calibration, protocol=0)
    named = [name for code, name, _ in pickletools.genops(pickled) if code.name == "GLOBAL"]
    assert named == ["jetcal _unpickle_calibration"]
    again, y = pickle.loads(pickled), np.geomspace(1, 1e4, 500)
    assert np.array_equal(again.apply(y, eta=2), calibration.apply(y, eta=2))
    assert again.provenance == calibration.provenance


@pytest.mark.parametrize("name", ["calibration_v1_plain", "calibration_v1_exact"])
def test_the_provenance_of_format_1_is_kept_and_understood(name):
    stored, loaded = (
        json.loads((STORED / f"{name}.json").read_text()),
        jetcal.load(STORED / f"{name}.json"),
    )
    assert loaded.provenance == stored["provenance"]
    assert chain_of(loaded).provenance.settings.by == stored["by"]
