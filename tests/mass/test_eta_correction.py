import numpy as np
import pytest
from support import quietly

import jetcal


def bias(energy, eta):
    distance = (eta - 1.4) / 0.15
    return 0.01 + 0.1 * (100 / energy) ** 0.3 * distance * np.exp(-(distance**2))


def drawn(seed, count=150_000):
    """The spectrum in eta is steep, which would bias a correction in reco eta."""
    rng = np.random.default_rng(seed)
    energy = 50 * 20 ** rng.random(count)
    eta = rng.triangular(-1, 3, 3, count)
    reco_eta = eta + bias(energy, eta) + rng.normal(0, 0.03, count)
    reco = energy * rng.normal(0.5, 0.04, count)
    return {"truth": energy, "reco": reco, "truth_eta": eta, "eta": reco_eta}


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["median", "mean", "mode"])
def test_the_bias_is_removed_in_energy_and_eta(estimator):
    jets = drawn(1)
    etas = (jets["truth_eta"], jets["eta"])
    calibration = jetcal.derive(
        jets["truth"], jets["reco"], eta_correction=etas, estimator=estimator
    )
    energy, eta = (grid.ravel() for grid in np.meshgrid([70, 200, 800], np.linspace(0, 2.8, 57)))
    found = calibration.apply_eta(0.5 * energy, eta=eta + bias(energy, eta))
    assert np.abs(bias(energy, eta)).max() > 0.05
    assert np.abs(found - eta).max() < 0.007
    assert calibration.variables == []
    assert calibration.apply(100) == jetcal.derive(
        jets["truth"], jets["reco"], estimator=estimator
    ).apply(100)


def test_a_cut_on_reco_eta_feigns_no_bias():
    study = quietly(
        jetcal.derive_files, drawn(1), eta_correction=True, cut="eta < 2.5", holdout=0.3
    )
    found = study.calibrations["median"].apply_eta(100, eta=np.array([2.3, 2.45, 2.499]))
    assert found == pytest.approx([2.29, 2.44, 2.489], abs=0.003)
    rows = study.eta_closure.where(status="ok")
    assert 0.8 < np.sqrt(np.mean((rows["closure"] / rows["closure_error"]) ** 2)) < 1.25
    assert np.abs(rows["raw"]).max() > 0.04
    assert np.median(rows["resolution"]) == pytest.approx(0.03, rel=0.2)
    assert not any("corrected eta" in text for text in study.warnings)

    shifted = drawn(2)
    shifted["eta"] += 0.02
    again = quietly(jetcal.closure_files, study.calibrations["median"], shifted)
    assert any("the corrected eta is still off by 0.0" in text for text in again.warnings)


def test_without_a_true_eta_it_is_refused():
    jets = drawn(1, 2000)
    with pytest.raises(jetcal.JetcalError, match="no jet has a reco eta that differs"):
        jetcal.derive_files(jets, eta_correction=True, truth_eta="eta")
    del jets["truth_eta"]
    with pytest.raises(jetcal.JetcalError, match="--truth-eta"):
        jetcal.derive_files(jets, eta_correction=True)
