"""dask-awkward pins an older Dask, so `scripts/test-lazy` installs the two apart and runs this."""

import awkward as ak
import numpy as np
import pytest

import jetcal

dak = pytest.importorskip("dask_awkward", reason="run scripts/test-lazy")

RAW = ak.Array([[100.0], [], [50.0, 200.0], [30.0]])
ETA = ak.Array([[0.5], [], [-2.0, 1.0], [2.0]])


@pytest.mark.parametrize("method", ["apply", "error", "response"])
def test_a_lazy_array_gives_a_lazy_array_of_the_same_values(calibration, method):
    function = getattr(calibration, method)
    found = function(dak.from_awkward(RAW, 2), eta=dak.from_awkward(ETA, 2))
    assert isinstance(found, dak.Array)
    assert found.compute(scheduler="sync").tolist() == function(RAW, eta=ETA).tolist()


def test_only_the_columns_in_use_are_read(calibration, tmp_path):
    jets = ak.zip({"pt": ak.values_astype(RAW, np.float32), "eta": ETA, "mass": RAW})
    ak.to_parquet(ak.Array({"Jet": jets}), tmp_path / "a.parquet")
    lazy = dak.from_parquet(str(tmp_path / "a.parquet")).Jet
    mapped = dak.map_partitions(lambda jet: calibration.apply(jet.pt, eta=jet.eta), lazy)
    for found in (calibration.apply(lazy.pt, eta=lazy.eta), mapped):
        assert list(dak.necessary_columns(found).values()) == [{"Jet.pt", "Jet.eta"}]
        wanted = calibration.apply(jets.pt, eta=jets.eta)
        assert found.compute(scheduler="sync").tolist() == wanted.tolist()


def test_lazy_and_eager_arrays_do_not_mix(calibration):
    with pytest.raises(jetcal.JetcalError, match="must be a lazy array like the others"):
        calibration.apply(dak.from_awkward(RAW, 2), eta=ETA)
