import os
import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.slow
def test_a_wheel_runs_outside_the_checkout_with_its_models_and_templates(tmp_path):
    site = tmp_path / "site"
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--target",
        site,
        ROOT,
    ]
    subprocess.run(install, check=True)
    study = "jetcal.run_toy(model='linear', jets=2000, estimator='mean', output='out')"
    script = f"import jetcal; print(jetcal.__file__); {study}"
    environment = os.environ | {"PYTHONPATH": str(site)}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
    )
    assert printed.startswith(str(site))
    assert (site / "jetcal/py.typed").exists()
    assert (tmp_path / "out/report.html").exists()


@pytest.mark.slow
def test_any_module_can_be_the_first_to_be_imported():
    """A Dask worker starts from whichever module its first pickle names."""
    script = """
import importlib, pkgutil, sys, jetcal
for name in [module.name for module in pkgutil.walk_packages(jetcal.__path__, "jetcal.")]:
    for loaded in [known for known in sys.modules if known.startswith("jetcal")]:
        del sys.modules[loaded]
    if not name.endswith("__main__"):
        importlib.import_module(name)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
