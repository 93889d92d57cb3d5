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
