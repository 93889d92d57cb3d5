"""The plots draw the numbers of the result, in the user's words and axes."""

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import quietly

import jetcal
from jetcal.api.ntuples import simulate
from jetcal.base.progress import no_progress
from jetcal.config.settings import SimulationSettings
from jetcal.report.plots.experiment_label import ExperimentLabel
from jetcal.report.plots.style import draw_points, truth_axis


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("plots") / "qcd.root"
    simulate(path, SimulationSettings(model="pileup", events=8000), no_progress)
    options = {"offset": True, "feature": "eta", "by": "abseta=0,2.5,5.2", "tolerance": 0.02}
    masses = {"truth_mass": "sqrt(GenJet_pt)", "reco_mass": "sqrt(abs(Jet_pt))"}
    return quietly(jetcal.derive_files, path, **options, **masses, eta_correction=True)


def draw(name, study, **options):
    variable = ["eta"] if name == "closure_against" else []
    return getattr(jetcal.plots, name)(study, *variable, **options)


def texts(figure):
    figure.draw_without_rendering()
    return [text.get_text().strip() for text in figure.findobj(Text)]


@pytest.mark.slow
@pytest.mark.parametrize("name", jetcal.plots.__all__)
def test_a_plot_shows_in_a_notebook_with_its_label_and_changes_no_setting(study, name):
    before = dict(mpl.rcParams)
    figure = draw(name, study, label="CMS Simulation, 13.6 TeV, AK4 $PUPPI$")
    assert figure._repr_png_().startswith(b"\x89PNG")
    found = texts(figure)
    assert all(words in "".join(found) for words in ("CMS", "Simulation", "13.6 TeV"))
    (details,) = (text for text in figure.findobj(Text) if "PUPPI" in text.get_text())
    assert details.get_parse_math()
    assert figure.axes[-1].get_xlabel() or name == "closure_map"
    assert figure.axes[0].get_ylabel()
    assert "Truth x" not in found
    assert dict(mpl.rcParams) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", jetcal.plots.__all__)
def test_a_plot_draws_into_given_axes_and_leaves_the_others_alone(study, name):
    figure = Figure(figsize=(12, 5))
    left, right = figure.subplots(1, 2)
    assert draw(name, study, ax=left) is figure
    figure.draw_without_rendering()
    drawn = [axes for axes in figure.findobj(type(left)) if axes.has_data()]
    assert drawn
    assert right not in drawn
    assert all(axes.get_window_extent().x1 < right.get_window_extent().x0 for axes in drawn)


def test_the_correction_is_that_of_apply(calibration):
    def curves(against):
        lines = jetcal.plots.correction(calibration, against).axes[0].get_lines()
        assert len(lines) > 1
        return [(line.get_label().split(), *line.get_data()) for line in lines]

    for label, raw, factor in curves("pt"):
        assert raw * factor == pytest.approx(
            calibration.apply(raw, eta=float(label[-1])), nan_ok=True
        )
    for label, eta, factor in curves("eta"):
        truth = float(label[-2])
        assert calibration.apply(truth / factor, eta=eta) == pytest.approx(truth)


@pytest.mark.parametrize(("branch", "symbol"), [("pt", "pT"), ("energy", "E"), ("mass", "mass")])
def test_axes_name_the_quantity(jets, branch, symbol):
    table = {f"GenJet_{branch}": jets[0], f"Jet_{branch}": jets[1]}
    study = jetcal.derive_files(table, truth=f"GenJet_{branch}", reco=f"Jet_{branch}")
    assert jetcal.plots.closure(study).axes[-1].get_xlabel() == f"Truth jet {symbol} [GeV]"


@pytest.mark.parametrize(
    "name", ["offset", "flavours", "stored_correction", "response_against_eta"]
)
def test_a_plot_with_nothing_to_show_says_what_it_needs(jets, name):
    study = jetcal.derive_files({"truth": jets[0], "reco": jets[1]})
    with pytest.raises(jetcal.JetcalError, match=r"offset|flavour|corrected pT|eta"):
        draw(name, study)


@pytest.mark.parametrize(
    ("label", "parts"),
    [
        ("CMS Simulation, 13.6 TeV, AK4", ("CMS", "Simulation", "13.6 TeV", "AK4")),
        (
            r"ATLAS, $\sqrt{s}=13\,$TeV, anti-$k_t$",
            ("ATLAS", "", r"$\sqrt{s}=13\,$TeV", "anti-$k_t$"),
        ),
        (r"$t \bar t$ events; $f(x, y)$", (r"$t \bar t$", "events", "", "$f(x, y)$")),
        ("Mine, 5 $, R = 0.4", ("Mine", "", "", "5 $, R = 0.4")),
    ],
)
def test_a_label_is_divided_outside_its_latex(label, parts):
    assert ExperimentLabel.parse(label) == ExperimentLabel(*parts)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["closure", "distributions"])
def test_latex_that_cannot_be_set_is_printed_as_typed(study, name):
    label = r"CMS $\nosuchcommand$, $a^b^c$"
    found = "".join(texts(draw(name, study, label=label)))
    assert r"$\nosuchcommand$" in found and "$a^b^c$" in found


def test_a_point_beyond_a_fixed_axis_is_an_arrowhead_without_its_bar():
    axes = Figure().subplots()
    axes.set_ylim(0, 1)
    draw_points(axes, "mean", np.arange(3.0), np.array([-2, 0.5, 3]), np.full(3, 2.5))
    (bars,) = axes.collections
    assert [bar.tolist() for bar in bars.get_segments() if len(bar)] == [[[1, -2], [1, 3]]]
    assert [line.get_xydata().tolist() for line in axes.lines[:2]] == [[[0, 0]], [[2, 1]]]


def test_the_correction_stops_at_the_beam_energy_and_states_the_other_variables():
    rng = np.random.default_rng(3)
    truth = np.geomspace(20, 2000, 60_000)
    eta = rng.uniform(-1, 1, len(truth)) * np.minimum(np.arccosh(3000 / truth), 4.5)
    tracks = rng.uniform(9, 11, len(truth))
    reco = truth * rng.normal(0.9, 0.05, len(truth))
    calibration = quietly(jetcal.derive, truth, reco, feature={"eta": eta, "tracks": tracks})
    axes = jetcal.plots.correction(calibration).axes[0]
    assert axes.get_legend().get_title().get_text().split() == ["Average", "jet:", "tracks", "10"]
    assert len(axes.lines) == 5
    for line in axes.lines[2:]:
        raw, factor = line.get_data()
        energy = np.nanmax(raw * factor) * np.cosh(float(line.get_label().split()[-1]))
        assert 2500 < energy < 3010
    for line in jetcal.plots.correction(calibration, "eta").axes[0].lines:
        etas, factor = line.get_data()
        assert float(line.get_label().split()[-2]) * np.cosh(etas[np.isfinite(factor)]).max() < 3010


@pytest.mark.slow
def test_the_steps_are_shown_in_the_order_in_which_they_are_applied(study):
    applied = [step for step in study.calibrations["median"].steps if step != "curve"]
    expected = ["no step", *(f"{number}. {step}" for number, step in enumerate(applied, start=1))]
    assert [row[1] for row in study.steps._printout().rows] == expected
    assert set(expected) < set(texts(jetcal.plots.steps(study)))


@pytest.mark.parametrize(
    ("top", "ticks"), [(900, [10, 20, 50, 100, 200, 500]), (20_000, [10, 100, 1000, 10_000])]
)
def test_a_wide_truth_axis_has_round_ticks(top, ticks):
    axes = Figure().subplots()
    axes.set_xlim(10, top)
    truth_axis(axes, np.array([10, top]))
    assert [tick for tick in axes.get_xticks() if 10 <= tick <= top] == pytest.approx(ticks)
