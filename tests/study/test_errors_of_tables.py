"""Each error in a table is the scatter of its value between samples: no more, and no less."""

import numpy as np
import pytest
from support import assert_unit_pulls, distributions_of, quietly, signed_weights

import jetcal
from validation.mass import Jets

SAMPLES = 30
# The manual promises pull widths within this much of 1.
PROMISED = 0.15
FEWEST_JETS = 50


def sample(seed, size):
    """Large jets with pileup and two flavours."""
    jets = Jets.drawn(seed, size, detector=True)
    rng = np.random.default_rng([seed, 2])
    return {
        "truth": jets.pt,
        "reco": jets.raw_pt,
        "truth_mass": jets.mass,
        "reco_mass": jets.raw_mass,
        "truth_eta": jets.true_eta,
        "flavour": rng.choice([1, 21], len(jets.pt)),
        "weight": rng.lognormal(0, 0.4, len(jets.pt)),
        **jets.variables,
    }


@pytest.fixture(scope="module")
def studies():
    options = {"mass": True, "feature": "eta", "eta_correction": True}
    calibration = jetcal.derive_files(sample(0, 20_000), **options).calibrations["median"]
    bins = [200, 300, 500, 1000, 2000]
    return [
        quietly(jetcal.closure_files, calibration, sample(seed, 20_000), bins=bins)
        for seed in range(1, SAMPLES + 1)
    ]


def pulls_by_row(tables, column):
    """About the mean of the samples, for each row that all of them have measured."""
    names = [
        n for n in ("stage", "quantity", "variable", "category", "low", "x_low") if n in tables[0]
    ]
    measured = {}
    for table in tables:
        rows = table.where((table["jets"] > FEWEST_JETS) & np.isfinite(table[column]), status="ok")
        for k in range(len(rows)):
            key = tuple(str(rows[name][k]) for name in names)
            measured.setdefault(key, []).append((rows[column][k], rows[f"{column}_error"][k]))
    values, errors = np.transpose(
        [own for own in measured.values() if len(own) == SAMPLES], (2, 0, 1)
    )
    return (values - values.mean(axis=1, keepdims=True)) / errors * np.sqrt(SAMPLES / (SAMPLES - 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "column"),
    [
        *(("closure", name) for name in ("response", "closure", "resolution")),
        *(("feature_closure", name) for name in ("closure", "resolution")),
        ("steps", "quark_gluon_gap"),
        ("mass_closure", "closure"),
        ("eta_closure", "closure"),
    ],
)
def test_the_error_is_the_scatter(studies, table, column):
    tables = [getattr(study, table) for study in studies]
    pulls = pulls_by_row(tables, column)
    # Stages and variables show the same jets again, so only the bins of one of them count.
    repeats = np.prod([len(set(tables[0][n])) for n in ("stage", "variable") if n in tables[0]])
    independent = max(pulls.size / repeats, SAMPLES)
    allowed = max(4 / np.sqrt(2 * independent), PROMISED)
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=allowed)


@pytest.mark.parametrize("efficiency", [0.3, 0.9])
def test_the_error_of_the_efficiency_is_its_scatter(efficiency):
    rng = np.random.default_rng(0)
    responses = np.where(rng.random((300, 2000)) < efficiency, 1.0, np.nan)
    rows = distributions_of(responses, [signed_weights(rng, 2000) for _ in responses])
    assert_unit_pulls((rows.efficiency - efficiency) / rows.efficiency_error)
