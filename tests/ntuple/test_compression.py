"""Baskets in each of ROOT's compressions, whole and damaged."""

import numpy as np
import pytest
import uproot
from ntuple_makers import read_all

from jetcal.base.errors import JetcalError
from jetcal.ntuple.formats import root_baskets

# Rounded, so that there is something to compress.
TRUTH = np.random.default_rng(0).uniform(20, 200, 5000).round()
RECO = (0.8 * TRUTH).round()


@pytest.fixture(autouse=True, params=["imagecodecs", "uproot"])
def decoders(request, monkeypatch):
    if request.param == "uproot":
        monkeypatch.setattr(root_baskets, "_fast_decoders", dict)


def write(path, algorithm):
    with uproot.recreate(path, compression=getattr(uproot, algorithm)(1)) as file:
        file.mktree("jets", {"x": float, "y": float}).extend({"x": TRUTH, "y": RECO})
    with uproot.open(path) as file:
        branch = file["jets/y"]
        start, size = (int(branch.member(name)[0]) for name in ("fBasketSeek", "fBasketBytes"))
        assert size < RECO.nbytes
        return range(start + branch.basket_key(0).fKeylen, start + size)


@pytest.mark.parametrize("algorithm", ["ZLIB", "LZMA", "LZ4", "ZSTD"])
def test_every_compression_gives_the_values_that_were_written(tmp_path, algorithm):
    write(tmp_path / "jets.root", algorithm)
    pairs = read_all(tmp_path / "jets.root", truth="x", reco="y")
    np.testing.assert_array_equal([pairs.truth, pairs.reco], [TRUTH, RECO])


# ROOT's zstd blocks carry no checksum.
@pytest.mark.parametrize("algorithm", ["ZLIB", "LZMA", "LZ4"])
def test_a_damaged_basket_never_gives_other_values(tmp_path, algorithm):
    path, refused = tmp_path / "jets.root", 0
    basket = write(path, algorithm)
    whole = path.read_bytes()
    for place in {*basket[:24], *basket[:: len(basket) // 20], *basket[-24:]}:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            np.testing.assert_array_equal(read_all(path, truth="x", reco="y").reco, RECO)
        except JetcalError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused >= 20
