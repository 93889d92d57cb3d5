"""The plots draw the numbers of the result, in the user's words and axes."""

import matplotlib as mpl
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import quietly

import jetcal
from jetcal.api.ntuples import simulate
from jetcal.base.progress import no_progress
from jetcal.config.settings import SimulationSettings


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


@pytest.mark.parametrize("name", jetcal.plots.__all__)
def test_a_plot_shows_in_a_notebook_with_its_label_and_changes_no_setting(study, name):
    before = dict(mpl.rcParams)
    figure = draw(name, study, label="CMS Simulation, 13.6 TeV, AK4 $PUPPI$")
    assert figure._repr_png_().startswith(b"\x89PNG")
    found = texts(figure)
    assert all(words in "".join(found) for words in ("CMS", "Simulation", "13.6 TeV"))
    (details,) = (text for text in figure.findobj(Text) if "PUPPI" in text.get_text())
    assert not details.get_parse_math() or r"\$" in details.get_text()
    assert "Truth x" not in found
    assert dict(mpl.rcParams) == before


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
