"""A calibration in place of a toy model, for `toy`, `predict`, `scan` and `simulate`."""

from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy.special import ndtr, ndtri
from support import assert_unit_pulls, quietly, read_csv

import jetcal
from jetcal.calibration.calibration import chain_of
from validation.tails import DETECTORS, SHARES

DETECTOR = DETECTORS["Crystal Ball"]
QUICK = {"jets": 20_000, "points": [30, 100], "estimator": "mean"}


@pytest.fixture(scope="module")
def model():
    return quietly(jetcal.derive, *DETECTOR.jets(0, 300_000), extrapolation="linear")


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """The directory of a study with the offset, eta and tracks, beside its events."""
    from jetcal.api.ntuples import simulate
    from jetcal.base.progress import no_progress
    from jetcal.config.settings import SimulationSettings

    events = tmp_path_factory.mktemp("chain") / "events.root"
    simulate(events, SimulationSettings(model="pileup", events=25_000), no_progress)
    options = {"offset": True, "feature": ["eta", "tracks=Jet_nTracks"], "report": False}
    jetcal.derive_files(events, output=events.parent / "study", **options)
    return events.parent / "study"


def test_the_sampler_draws_the_fitted_distribution(model):
    points = np.array([25.0, 80.0, 600.0])
    study = jetcal.run_toy(model=model, points=points, jets=1_000_000)
    table = study.closure
    median = table.where(estimator="median")
    assert (
        np.abs((median["response"] - model.response(points)) / median["response_error"]).max() < 4
    )
    low, high = (model.quantile(q, points) for q in ndtr([-1, 1]))
    assert median["resolution"] == pytest.approx((high - low) / 2, rel=0.01)
    predicted = jetcal.predict(model=model, estimator=["mean", "mode", "median"], points=points)
    assert np.abs((table["response"] - predicted["response"]) / table["response_error"]).max() < 4
    assert_unit_pulls((table["closure"] - table["closure_exact"]) / table["closure_error"])
    # The low tail pulls the mean well below the median.
    assert (table.where(estimator="mean")["response"] < median["response"] - 0.005).all()


def test_the_exact_method_closes_on_it(model):
    plain, exact = (
        jetcal.predict(model=model, estimator="mean", points=[25], method=method)["closure_exact"]
        for method in ("plain", "exact")
    )
    assert abs(plain - 1) > 0.003 > 10 * abs(exact - 1)


def test_the_low_end_of_the_fit_is_no_kink(model):
    """One would show in the formula, which takes the curvature at that very point."""
    table = jetcal.predict(model=model, estimator="mean", points=np.geomspace(9, 12, 9))
    assert np.abs(table["closure_first_order"] - 1).max() < 0.05


def test_a_calibration_predicts_for_itself_with_its_tails(model):
    z = np.linspace(-400, 300, 20_001)
    density = jetcal.calibrated_density(model, 100, z)
    below = np.interp(100 * model.quantile(SHARES, 100), z, np.cumsum(density) * (z[1] - z[0]))
    assert below == pytest.approx(SHARES, abs=0.002)
    low, high = model.quantile(ndtr([-1, 1]), 100)
    found = jetcal.predict(model, points=[100])["resolution_exact"]
    assert found == pytest.approx((high - low) / 2, rel=1e-3)


def test_its_object_file_and_directory_are_one_model_and_the_study_repeats(model, cli):
    Path("study").mkdir()
    model.save("study/calibration_median.json")
    wanted = jetcal.run_toy(model=model, **QUICK, output="first", report=False).closure["closure"]
    for name in ("study", Path("study"), "study/calibration_median.json"):
        assert jetcal.run_toy(model=name, **QUICK).closure["closure"].tolist() == wanted.tolist()
    with pytest.raises(jetcal.JetcalError, match="is an input"):
        jetcal.run_toy(model="study", **QUICK, output="study", force=True)
    Path("study/calibration_median.json").unlink()
    assert len(Path("first/config.toml").read_text()) < 1000
    cli("toy", "--config", "first/config.toml", "--no-report", "-o", "again")
    assert read_csv("again/closure.csv")["closure"] == pytest.approx(wanted)
    cli("inspect", "again/calibration_mean.json")
    cli("predict", "--calibration", "again", "--points", "50")


def test_a_bundled_name_stays_one_beside_a_study_of_that_name(model, cli):
    Path("linear").mkdir()
    model.save("linear/calibration_median.json")
    responses = [
        jetcal.predict(model=name, estimator="median", points=[50])["response"][0]
        for name in ("linear", "./linear", Path("linear"))
    ]
    assert responses[0] == pytest.approx(jetcal.Model.load("linear").f(50) / 50)
    assert responses[1:] == pytest.approx([model.response(50)] * 2, rel=1e-5)


@pytest.mark.slow
def test_scans_shards_and_a_cluster_take_it(model, cli):
    Path("own").mkdir()
    model.save("own/calibration_median.json")
    text = "model = 'own'\nestimator = 'mean'\npoints = [30, 100]\ngrid.jets = [2000, 20000]"
    Path("scan.toml").write_text(text)
    wanted = jetcal.run_toy(model=model, **QUICK).closure
    with (
        LocalCluster(n_workers=1, dashboard_address=None, host="127.0.0.1") as cluster,
        Client(cluster) as client,
    ):
        table = jetcal.scan("scan.toml", "scan", report=False, client=client)
        on_workers = jetcal.run_toy(model=model, **QUICK, client=client).closure
    assert table.where(jets=20000)["closure"] == pytest.approx(wanted["closure"])
    assert on_workers["closure"] == pytest.approx(wanted["closure"])
    flags = ("--model", "own", "--jets", "20000", "--points", "30,100")
    for shard in range(2):
        cli("fill", *flags, "--shard", f"{shard}/2", "-o", f"shard{shard}.root")
    merged = jetcal.derive_files("shard*.root", estimator="mean").closure
    assert merged["response"] == pytest.approx(wanted["response"])


def test_its_regions_are_kept_unless_others_are_given(calibration):
    table = jetcal.predict(model=calibration, estimator="median", points=[100])
    middles = (table["eta_low"] + table["eta_high"]) / 2
    assert table["response"] == pytest.approx(calibration.response(100, eta=middles), rel=1e-5)
    one = jetcal.run_toy(model=calibration, by="eta=2,2.2", **QUICK).closure
    assert one["response"] == pytest.approx(calibration.response([30, 100], eta=2.1), abs=0.003)
    for by, complaint in (
        ("eta=3,4", "no distribution at eta 3 to 4"),
        ("rho=0,9", "depend on rho"),
    ):
        with pytest.raises(jetcal.JetcalError, match=complaint):
            jetcal.predict(model=calibration, by=by)
    with pytest.raises(jetcal.JetcalError, match="has its own resolution"):
        jetcal.predict(model=calibration, sigma=5)


def test_truth_values_beyond_the_fit_are_called_a_guess(model, cli):
    assert "a guess there" in "".join(jetcal.run_toy(model=model, jets=1000, points=[5]).warnings)
    assert "a guess" not in "".join(jetcal.run_toy(model=model, **QUICK).warnings)
    model.save("model.json")
    assert "a guess there" in cli("predict", "--model", "model.json", "--points", "5000").err


@pytest.mark.slow
def test_a_chain_gives_the_raw_jets_at_each_eta(chain):
    calibration = jetcal.load(chain)
    study = jetcal.run_toy(model=chain, by="eta=0,0.2,3,3.2", **QUICK | {"estimator": "median"})
    assert "have the rho, area, tracks of an average jet" in "".join(study.warnings)
    rows = study.closure.where(study.closure["x"] > 50)
    eta = (rows["eta_low"] + rows["eta_high"]) / 2
    wanted = calibration.response(100, eta=eta, rho=17, area=0.5, tracks=12)
    assert np.ptp(wanted) > 0.03
    assert rows["response"] == pytest.approx(wanted, abs=0.015)


@pytest.mark.slow
def test_a_chain_s_raw_jets_calibrate_to_its_quantiles(chain):
    calibration = jetcal.load(chain)
    given = {"eta": 3.0, "rho": 30.0, "area": 0.5, "tracks": 4.0}
    variables = {name: np.full(len(SHARES), value) for name, value in given.items()}
    raw = chain_of(calibration).raw_quantile(np.full(len(SHARES), 60.0), ndtri(SHARES), variables)
    wanted = 60 * calibration.quantile(SHARES, 60, **given)
    assert calibration.apply(raw, **given) == pytest.approx(wanted, rel=1e-5)


def test_simulated_events_have_the_chain_s_dependence_and_its_distribution(chain, cli):
    cli("simulate", "--model", chain, "--events", "10000", "-o", "events.root")
    pairs = jetcal.read_pairs("events.root", keep=["rho", "area", "Jet_nTracks"])
    original = jetcal.read_pairs(chain.parent / "events.root", keep=["rho"])
    assert pairs["rho"].std() == pytest.approx(original["rho"].std(), rel=0.1)
    calibration, x = jetcal.load(chain), pairs["truth"]
    variables = {name: pairs[name] for name in ("eta", "rho", "area")}
    variables["tracks"] = pairs["Jet_nTracks"]
    response = quietly(calibration.apply, pairs["reco"], **variables) / x
    for part in (pairs["rho"] > 25, np.abs(pairs["eta"]) > 2.5, variables["tracks"] < 7):
        for share in (0.02, 0.5, 0.9):
            below = (response < calibration.quantile(share, x, **variables))[part]
            assert abs(below.mean() - share) < 4 * np.sqrt(share * (1 - share) / part.sum())


def test_simulated_events_have_no_reco_jets_beyond_the_by_edges(calibration, cli):
    calibration.save("model.json")
    cli("simulate", "--model", "model.json", "--events", "3000", "-o", "events.root")
    pairs = jetcal.read_pairs("events.root")
    is_inside = np.abs(pairs["eta"]) < 2.5
    assert is_inside.mean() > 0.998  # A fake jet beyond them can match by chance.
    pairs = pairs.where(is_inside)
    response = calibration.apply(pairs["reco"], eta=pairs["eta"]) / pairs["truth"]
    high = calibration.quantile(ndtr(1), pairs["truth"], eta=pairs["eta"])
    assert abs(ndtri((response < high).mean()) - 1) < 6 / np.sqrt(len(high))
