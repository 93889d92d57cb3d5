"""jetcal works without the optional packages, and without the private parts of others."""

import os
import subprocess
import sys

import pytest
from support import ROOT, quietly

import jetcal
from jetcal.ntuple import remote

EXAMPLE = ROOT / "data" / "example.root"

# Each takes something away once the library has bound it for its own use, as a new release might.
CHANGES = {
    "no imagecodecs": "sys.modules['imagecodecs'] = None",
    "uproot has moved a module": "import uproot; sys.modules['uproot.source.futures'] = None",
    "uproot has changed a function": """
import jetcal.ntuple.formats.root_branches as branches
branches.read_object_any = lambda: None
""",
    "numba has moved its modules": """
import importlib
find = importlib.import_module
def moved(name, package=None):
    return find(name.replace("numba.core", "numba.gone"), package)
importlib.import_module = moved
""",
    "numba's cache has other parts": """
from numba.core import caching
caching.Cache.cache_path = property()
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_the_same_jets_are_read_and_calibrated(change, tmp_path):
    calibration = ROOT / "tests" / "stored" / "calibration_v1_plain.json"
    work = f"""
import jetcal
pairs = jetcal.read_pairs({str(EXAMPLE)!r})
calibrated = jetcal.load({str(calibration)!r}).apply(pairs["reco"][:50], eta=0.5)
result = len(pairs), f"{{pairs['truth'].sum():.12g}} {{calibrated.sum():.12g}}"
"""
    quiet = "import sys, warnings; warnings.simplefilter('ignore')"
    script = "\n".join([quiet, CHANGES[change], work, "print(result)"])
    # Kernels that were compiled with other options must not reach the usual cache.
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)} if "numba" in change else {}
    run = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | cache, capture_output=True, text=True
    )
    usual = {}
    quietly(exec, work, usual)
    assert run.stdout.strip() == str(usual["result"]), run.stderr


def test_tls_is_never_dropped_if_the_client_of_fsspec_xrootd_is_gone(monkeypatch):
    class WithoutClient:
        def __init__(self, *arguments, **options):
            pass

    monkeypatch.setattr("fsspec_xrootd.XRootDFileSystem", WithoutClient)
    assert remote._xrootd.__wrapped__("root", "127.0.0.1:1").protocol == "root"
    with pytest.raises(jetcal.JetcalError, match="cannot be made to demand TLS"):
        jetcal.read_pairs("roots://127.0.0.1:1//jets.root")
