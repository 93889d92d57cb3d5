"""Draws the figures of the manual from seeded toy jets. `scripts/docs --figures` runs it."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jetcal
from jetcal.api.ntuples import simulate
from jetcal.base.progress import no_progress
from jetcal.config.settings import SimulationSettings
from jetcal.report.plots.style import BLUE, GREEN, GREY, LIGHT_GREY, VERMILION, styled, truth_axis

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def side_by_side(panels):
    figure = Figure(figsize=(9.6, 3.7), layout="constrained")
    return figure, figure.subplots(1, panels)


def closure():
    return jetcal.plots.closure(jetcal.run_toy())


@styled
def inversion():
    truth = 20
    model = jetcal.Model.load("paper")
    centre = float(model.f(truth))
    width = float(model.sigma(truth))
    calibration = jetcal.derive_model("mean", model=model)
    figure, (curve, result) = side_by_side(2)

    x = np.linspace(0, 45, 200)
    curve.plot(x, model.f(x), color="black", label="f(x), the mean reco value")
    for reco in centre + width * np.array([-1, 0, 1]):
        calibrated = calibration.apply(reco)
        curve.plot([0, calibrated, calibrated], [reco, reco, -5], color=BLUE, linewidth=1)
    y = np.linspace(-5, 35, 200)
    bell = 7 * np.exp(-0.5 * ((y - centre) / width) ** 2)
    curve.fill_betweenx(y, bell, color=LIGHT_GREY, label=f"reco of {truth} GeV jets")
    curve.plot([], [], color=BLUE, linewidth=1, label="their mean, and ±1σ")
    curve.set(xlim=(0, 45), ylim=(-5, 35), title="Equal steps in reco are unequal steps in truth")
    curve.set(xlabel="Truth x, or calibrated z [GeV]", ylabel="Reco y [GeV]")
    curve.legend(loc="upper left", bbox_to_anchor=(0.08, 1))

    z = np.linspace(-40, 80, 4001)
    density = jetcal.calibrated_density(calibration, truth, z)
    mean = np.trapezoid(z * density, z)
    result.fill_between(z, density, color=LIGHT_GREY)
    for name, value, colour, dashes in (
        ("median", calibration.apply(centre), BLUE, "-"),
        ("mean", mean, VERMILION, "--"),
        ("peak", z[np.argmax(density)], GREEN, ":"),
    ):
        result.axvline(value, color=colour, linestyle=dashes, label=f"{name} {value:.1f} GeV")
    result.set(xlim=(-15, 55), ylim=(0, None), title="So only the median lands on the truth")
    result.set(xlabel="Calibrated z [GeV]", ylabel="Share of jets per GeV")
    result.legend(loc="upper left")
    return figure


@styled
def threshold():
    cut = 15
    rng = np.random.default_rng(1)
    truth = np.exp(rng.uniform(np.log(10), np.log(100), 200_000))
    reco = rng.normal(0.8 * truth, 4)
    is_kept = reco > cut
    study = jetcal.derive_files({"truth": truth[is_kept], "reco": reco[is_kept]})
    figure, (jets, response) = side_by_side(2)

    x = np.linspace(10, 100, 300)
    lost = stats.norm.cdf(cut, 0.8 * x, 4)
    median_of_kept = stats.norm.ppf((1 + lost) / 2, 0.8 * x, 4)
    for shown, colour in ((is_kept, "#9CC7E0"), (~is_kept, LIGHT_GREY)):
        jets.plot(truth[shown][::40], reco[shown][::40], ".", markersize=2, color=colour)
    jets.axhline(cut, color=GREY, linestyle=":", label=f"the cut at {cut} GeV")
    jets.plot(x, 0.8 * x, color="black", label="median of all jets")
    jets.plot(x, median_of_kept, color=VERMILION, label="median of the stored jets")
    jets.set(xlim=(10, 40), ylim=(0, 45), title="The cut removes one tail")
    jets.set(xlabel="Truth jet pT [GeV]", ylabel="Reco jet pT [GeV]")
    jets.legend(loc="upper left")

    response.axhline(0.8, color="black", label="true response")
    for status, label, look in (
        ("ok", "fitted", {"color": BLUE}),
        ("threshold", "left out", {"color": VERMILION, "markerfacecolor": "white"}),
    ):
        rows = study.closure.where(status=status)
        response.errorbar(
            rows["x"], rows["response"], rows["response_error"], fmt="o", label=label, **look
        )
    response.set(ylabel="Median reco / truth", title="jetcal finds the cut, and the bins it biases")
    truth_axis(response, x)
    response.legend()
    return figure


@styled
def chain():
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "qcd.root"
        simulate(path, SimulationSettings(model="pileup", events=150_000), no_progress)
        study = jetcal.derive_files(path, offset=True, feature="eta")
    figure, (pileup, eta, curve) = side_by_side(3)
    table = study.feature_closure.where(status="ok")
    stages = ((0, "raw", VERMILION, "s"), (table["stage"].max(), "calibrated", BLUE, "o"))
    for stage, label, colour, marker in stages:
        look = {"label": label, "color": colour, "marker": marker, "markersize": 3, "linewidth": 1}
        for axes, variable in ((pileup, "rho"), (eta, "eta")):
            rows = table.where(stage=stage, variable=variable, x_low=30)
            axes.plot((rows["low"] + rows["high"]) / 2, rows["closure"], **look)
        rows = table.where(stage=stage, variable="all")
        curve.plot(rows["x"], rows["closure"], **look)
    pileup.set(title="1. The offset takes off pileup", xlabel="Pileup density ρ [GeV]")
    pileup.set(ylabel="Median of jet pT / truth")
    pileup.legend(title="truth 30-50 GeV")
    eta.set(title="2. A feature evens out η", xlabel="Jet η")
    curve.set(title="3. The curve sets the scale")
    truth_axis(curve, rows["x"])
    curve.set_xticks([30, 100, 300, 1000])
    for axes in (eta, curve):
        axes.sharey(pileup)
    pileup.autoscale()
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", jetcal.JetcalWarning)
    for draw in (closure, inversion, threshold, chain):
        draw().savefig(FIGURES / f"{draw.__name__}.png", dpi=110)
