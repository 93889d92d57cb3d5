"""What the axes of a user's histogram are taken for, and where in a file it is found."""

import hist
import numpy as np
import pytest
from support import ROOT

import jetcal
from jetcal.sources.axis_titles import UNCLEAR, role_in_title

FROM_ROOT = ROOT / "tests/ntuple/from_root/histograms.root"

TITLES = {
    "truth": [
        "p_{T}^{gen} [GeV]",
        "#it{p}_{T,jet}^{part} (GeV/#it{c})",
        r"$p_\mathrm{T}^\mathrm{true}$ / GeV",
        "Leading gen-jet p_{T} (AK4 PUPPI)",
        "particle-level anti-k_{t} jet p_{T}",
        "RefPt",
        "GenJet_pt",
        "E_{true}",
        "p_{T}(gen)",
        "truth",
    ],
    "reco": ["p_{T}^{det}", "raw p_{T}", "Reconstructed energy", "pt_reco", "ptrec"],
    "response": [
        "p_{T}^{reco}/p_{T}^{gen}",
        "p_{T}^{det} / p_{T}^{part}",
        "#frac{p_{T}^{reco}}{p_{T}^{gen}}",
        r"$\frac{p_\mathrm{T}^{\mathrm{reco}}}{p_\mathrm{T}^{\mathrm{true}}}$",
        "p_{T}/p_{T}^{gen}",
        "R = p_{T}^{raw}/p_{T}^{ptcl}",
        "Jet response (reco/gen)",
        "p_{T} response, p_{T}^{reco}/p_{T}^{gen}",
        "p_{T}(reco) / p_{T}(gen)",
        "pt_reco_over_pt_gen",
        "reco/truth ratio",
        "Response",
        "RelRsp",
        "R",
    ],
    "response-1": [
        "(p_{T}^{det} - p_{T}^{part}) / p_{T}^{part}",
        "#frac{p_{T}^{reco}-p_{T}^{gen}}{p_{T}^{gen}}",
        "p_{T}^{reco}/p_{T}^{gen} − 1",
        "(reco/gen) - 1.0",
        "response - 1",
        "(p_{T} - p_{T}^{gen})/p_{T}^{gen}",
        "JES = (det-part)/part",
    ],
    "1-response": ["(gen − reco)/gen", "1 - p_{T}^{reco}/p_{T}^{gen}", "1 - response", "1 - R"],
    "eta": ["#eta", "#eta^{gen}", "#eta_{det}", "jet η", "Jet_eta", "JetEta"],
    "abseta": ["|#eta^{reco}|", "abseta", r"$|\eta|$"],
    None: ["", "x", "Axis 1", "xaxis", "p_{T} [GeV]", "jet pT"],
    UNCLEAR: [
        "p_{T}^{truth} / p_{T}^{reco} ratio",
        "Response (gen/reco)",
        "1/response",
        "(reco - gen)/reco",
        "p_{T}^{reco} - p_{T}^{gen}",
        "reco/gen [%]",
        "100*reco/gen",
        "log_{10}(p_{T}^{gen})",
        "ln(reco/gen)",
        "p_{T}^{corr}/p_{T}^{raw}",
        "#phi",
        "#varphi^{gen}",
        "#theta",
        "#Delta#eta",
        "#eta^{reco} - #eta^{gen}",
        "N_{PV}^{reco}",
        "#mu^{true}",
        "#DeltaR(reco, gen)",
        "gen to reco ratio",
        "centrality (%)",
        "width",
    ],
}


@pytest.mark.parametrize("role", TITLES)
def test_what_titles_say(role):
    assert {title: role_in_title(title) for title in TITLES[role]} == dict.fromkeys(
        TITLES[role], role
    )


def filled(*axes):
    """Each axis is a title, its range, and a function of truth and response."""
    rng = np.random.default_rng(1)
    x, response = rng.uniform(20, 200, 30_000), rng.normal(0.65, 0.08, 30_000)
    sizes = zip([36, 200, 4], axes, strict=False)
    made = [hist.axis.Regular(bins, *ends, label=title) for bins, (title, ends, _) in sizes]
    return hist.Hist(*made).fill(*(values(x, response) for *_, values in axes))


TRUTH = ("p_{T}^{gen}", (20, 200), lambda x, r: x)
RESPONSE = ("reco/gen", (0, 2), lambda x, r: r)
FLIPPED = ("(gen - reco)/gen", (-1, 1), lambda x, r: 1 - r)
PHI = ("#phi", (-np.pi, np.pi), lambda x, r: np.resize([-3, -1, 1, 3], len(x)))


def assert_response(files, **options):
    calibration = jetcal.derive_files(files, **options).calibrations["median"]
    assert not calibration.by
    assert calibration.response(100) == pytest.approx(0.65, abs=4 * calibration.response_error(100))
    return calibration


def test_a_formula_and_a_unit_are_followed():
    assert_response(filled(TRUTH, FLIPPED))
    in_mev = assert_response(
        filled(("p_{T}^{true} [MeV]", (2e4, 2e5), lambda x, r: 1e3 * x), RESPONSE)
    )
    assert in_mev.error(65) == pytest.approx(assert_response(filled(TRUTH, RESPONSE)).error(65))


@pytest.mark.parametrize("title", ["#phi", ""])
def test_phi_is_refused_or_summed_over(title):
    histogram = filled(TRUTH, RESPONSE, (title, *PHI[1:]))
    with pytest.raises(jetcal.JetcalError, match=f"{title or 'Axis 2'}, -3.14159 to"):
        jetcal.derive_files(histogram)
    assert_response(histogram, axes="truth,response,ignore")


def test_histograms_of_different_things_are_not_added():
    with pytest.raises(jetcal.JetcalError, match=r"it has the axis 1 - R, where .* has reco/gen"):
        jetcal.derive_files([filled(TRUTH, RESPONSE), filled(TRUTH, ("1 - R", (0, 2), FLIPPED[2]))])


def test_lists_and_sparse_histograms_give_what_a_th2_gives(cli):
    wanted = assert_response(f"{FROM_ROOT}:task/jets/plain")
    for name, axes in {
        "sparse": None,
        "dense": None,
        "task/jets/with_phi": "truth,response,ignore",
    }.items():
        found = assert_response(f"{FROM_ROOT}:{name}", axes=axes)
        assert found.apply(60) == pytest.approx(wanted.apply(60), rel=1e-9)
        assert found.error(60) == pytest.approx(wanted.error(60), rel=1e-9)
    assert "12 × 40 × 3" in cli("inspect", FROM_ROOT).out
