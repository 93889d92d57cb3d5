"""Any number of passes over pairs, with steps between them, and chains of several steps."""

import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import quietly

import jetcal
from jetcal.calibration.calibration import Calibration, chain_of
from jetcal.config.settings import SampleSettings
from jetcal.execution.engine import Engine
from jetcal.histograms.filling import HistogramFiller
from jetcal.ntuple.finding import find_files
from jetcal.response.histogram_set import RAW
from jetcal.response.regions import Regions
from jetcal.sources import stream
from jetcal.sources.arrays import ArraySource
from jetcal.sources.files import NtupleSource
from jetcal.study.closure_table import regions_in


def test_ntuples_are_read_once_whether_pairs_stay_in_memory_or_spill(
    ntuples, tmp_path, monkeypatch
):
    copies = [shutil.copy(path, tmp_path) for path in ntuples]
    arguments = find_files(copies), {"by": "eta=-5,0,5"}, Engine()
    with closing(NtupleSource(*arguments)) as source:
        wanted = source.fill_raw(Engine())
    # There is room for the pairs of one file and not of two.
    monkeypatch.setattr(stream, "MEMORY_BYTES", 5_000_000)
    with closing(NtupleSource(*arguments)) as source:
        source.fill_raw(Engine(threads=2))
        assert {type(kept).__name__ for kept in source.stream._kept.values()} == {
            "Pairs",
            "_Spilled",
        }
        for path in copies:
            Path(path).write_bytes(b"")
        for _ in range(2):
            again = source.fill_raw(Engine(threads=2))
            assert again.cutflow == wanted.cutflow
            assert np.array_equal(again[RAW].contents, wanted[RAW].contents)
            assert np.array_equal(again[RAW].stored_spectrum, wanted[RAW].stored_spectrum)


def test_a_pass_sees_the_pairs_after_the_steps_so_far(jets, calibration):
    truth, reco, eta = jets
    source = ArraySource(truth, reco, None, {"eta": eta}, SampleSettings())
    filler = HistogramFiller(source.binning)
    found = source.stream.run_pass(Engine(), "again", filler, chain_of(calibration).steps)
    by_hand = ArraySource(truth, calibration.apply(reco, eta=eta), None, {}, SampleSettings())
    assert np.array_equal(found[RAW].contents, by_hand.fill_raw(Engine())[RAW].contents)


def test_a_chain_does_what_its_steps_do_in_turn(jets, calibration, tmp_path):
    truth, reco, _ = jets
    second = quietly(jetcal.derive, truth, 0.7 * truth + 3 + (reco - truth) * 0.01)
    both = Calibration(replace(chain_of(second), earlier=chain_of(calibration).steps))
    both.save(tmp_path / "both.json")
    both, x = jetcal.load(tmp_path / "both.json"), np.geomspace(30, 400, 9)
    raw = x * both.response(x, eta=1)
    assert np.array_equal(both.apply(raw, eta=1), second.apply(calibration.apply(raw, eta=1)))
    assert both.apply(raw, eta=1) == pytest.approx(x, rel=1e-6)
    slope = (both.apply(raw * 1.0001, eta=1) - x) / (raw * 0.0001)
    assert both.error(raw, eta=1) == pytest.approx(
        both.response_error(x, eta=1) * x * slope, rel=0.01
    )
    first_alone = calibration.error(raw, eta=1) / 0.7
    assert both.error(raw, eta=1) == pytest.approx(first_alone, rel=0.05)


def test_regions_that_differ_only_in_the_seventh_digit_stay_apart(jets):
    truth, reco, _ = jets
    run = 1_000_000 + np.arange(len(truth)) % 3
    by = {"run": (run, [1_000_000, 1_000_001, 1_000_002, 1_000_003])}
    table = quietly(
        jetcal.closure, quietly(jetcal.derive, truth, reco), truth, reco, by=by, bins=[30, 60]
    )
    numbers, regions = regions_in(table)
    assert numbers.tolist() == [0, 1, 2]
    assert regions[1].label == "run 1000001 to 1000002"
    assert Regions.from_edges({"a": [1.0000001, 1.0000002]})[0].label == "a 1.0000001 to 1.0000002"
