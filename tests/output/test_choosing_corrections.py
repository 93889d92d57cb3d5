"""Which correction of an official file is meant, and the rules of CMS text at its corners."""

import numpy as np
import pytest
from export_helpers import loaded

from jetcal import JetcalError
from jetcal.calibration.official import nodes
from jetcal.calibration.official.files import OfficialFile
from jetcal.calibration.official.text import correction_from_text
from jetcal.exports.correctionlib_json.surfaces import _End, _with_frozen_ends


def file_with(*names):
    corrections = [{"name": name, "inputs": []} for name in names]
    return OfficialFile.of_json({"schema_version": 2, "corrections": corrections})


@pytest.mark.parametrize(
    ("names", "wanted", "chosen"),
    [
        ("A_MC_L2Relative_AK4 A_MC_PtResolution_AK4", None, 0),
        ("A_DATA_L2Relative_AK4 A_MC_L2Relative_AK4", None, 1),
        ("A_DATA_L2Relative_AK4 A_MC_L2Relative_AK4", "DATA", 0),
        ("A_MC_L2Relative_AK4PF A_MC_L2Relative_AK4", "AK4", 1),
        ("A_MC_L2Relative_AK4_wide A_MC_L2Relative_AK4", "A_MC_L2Relative_AK4", 1),
    ],
)
def test_a_correction_is_chosen_by_whole_fields_and_mc_goes_first(names, wanted, chosen):
    assert file_with(*names.split()).choose(wanted).name == names.split()[chosen]


def test_a_refusal_lists_a_dozen_with_factors_for_mc_first():
    others = [f"A{k}_MC_PtResolution_AK4" for k in range(11)]
    factors = ["A_DATA_L2Relative_AK4", "A_MC_L2Relative_AK4"]
    for count, ending in ((10, ""), (11, ", ...")):
        with pytest.raises(JetcalError) as refusal:
            file_with(*others[:count], *factors).choose("AK8")
        assert str(refusal.value).endswith(", ".join(factors[::-1] + others[:10]) + ending)


@pytest.mark.parametrize(
    ("tags", "beside"),
    [
        (["B_DATA"], "B_DATA"),
        (["B_MC", "A_MC"], "A_MC"),
        (["B_DATA", "B_MC"], "B_MC"),
        (["B_MC", "C_MC"], None),
        ([], None),
    ],
)
def test_the_resolution_is_that_of_the_same_jets_unless_several_would_do(tags, beside):
    names = ["A_MC_PtResolution_AK8", *(f"{tag}_PtResolution_AK4" for tag in tags)]
    file = file_with("A_MC_L2Relative_AK4", *names)
    found = file.resolution_beside(file.entries[0])
    assert (found and found.name) == (beside and f"{beside}_PtResolution_AK4")


def test_picked_text_files_act_in_the_order_of_their_levels(tmp_path):
    levels = ["L1RC", "L2Relative", "L3Absolute", "L2L3Residual", "L5Flavor"]
    paths = [tmp_path / f"A_MC_{level}_AK4.txt" for level in levels]
    for level, path in zip(levels, paths, strict=True):
        path.write_text(f"{{1 JetEta 1 JetPt 2 Correction {level}}}\n-5 5 2 1 9\n")

    def stack(chosen, are_picked):
        first = OfficialFile.of_texts(chosen, are_picked).entries[0]
        return [each["name"].split("_")[2] for each in first.load()["corrections"]]

    assert stack(paths[::-1], are_picked=True) == levels
    assert stack(paths[::-1], are_picked=False) == levels[1:4]
    assert stack(paths[:2], are_picked=True) == levels[:2]
    assert not OfficialFile.of_texts(paths[2:], are_picked=False).entries[0].is_compound


@pytest.mark.parametrize(
    ("rows", "wanted"),
    [
        ("0 2 3 1 9 5\n1 3 3 1 9 7", [1, 5, 7, 7, 7, 1]),
        ("0 1 3 1 9 5\n2 3 3 1 9 7", [1, 5, 1, 7, 7, 1]),
        ("1 1 3 1 9 5\n0 3 4 1 9 7 8 # spare", [1, 7, 7, 7, 7, 1]),
        ("1 1 3 1 9 5", [1] * 6),
    ],
)
def test_the_later_of_two_bins_wins_and_a_gap_or_an_empty_bin_does_nothing(rows, wanted):
    correction = correction_from_text("{1 JetEta 1 JetPt [0] Correction L2Relative}\n" + rows, "c")
    assert (
        loaded(correction).evaluate(np.array([-1, 0.5, 1.5, 2.5, 3, 3.1]), 5.0).tolist() == wanted
    )


@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        ("x+10*y+100*z+1000*t", 1 + 40 + 500 + 8000),
        ("-y^2+[1]", -16 + 0.5),
        ("+TMath::Power(y,.5)*fabs(-[0])", 6),
        ("(y>x)+2*(y<=x)", 1),
    ],
)
def test_a_formula_gets_each_variable_held_in_its_own_range(formula, wanted):
    text = f"{{1 JetEta 4 JetPt JetA Rho JetPhi {formula} Correction L1FastJet}}\n"
    correction = loaded(correction_from_text(text + "-5 5 10 1 2 3 4 5 6 7 8 3 0.5", "c"))
    assert correction.evaluate(0.0, 0.0, 99.0, 0.0, 99.0) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("bottom", "top"), [(1.5, 4.5), (2.5, 3.5), (2, 4), (1, 5), (2.2, 2.8), (1.2, 1.8)]
)
def test_a_frozen_table_is_read_between_its_ends_whichever_boxes_they_lie_in(bottom, top):
    """Box k gives 100 k plus the value that it is handed."""
    boxes = {
        float(k): nodes.formula(f"{100 * k}+x", "JetPt")
        for k in range(int(bottom), int(np.ceil(top)))
    }
    ends = (
        _End([nodes.formula(f"{rule}(x,{at})", "JetPt")], np.array([at]), np.array([at]))
        for rule, at in (("max", bottom), ("min", top))
    )
    node = _with_frozen_ends("JetPt", boxes, float(np.ceil(top)), *ends, cell=0)
    reco = np.arange(0.05, 7, 0.1)
    held = np.clip(reco, bottom, top)
    found = loaded(nodes.correction("c", "", ["JetPt"], node, [])).evaluate(reco)
    assert found == pytest.approx(held + 100 * np.minimum(np.floor(held), max(boxes)))
