import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from support import paper_f, quietly

import jetcal
from jetcal.api.ntuples import simulate
from jetcal.base.progress import no_progress
from jetcal.cli import main
from jetcal.config.settings import SimulationSettings

SAMPLES = Path(__file__).resolve().parents[2] / "shared" / "samples"

# No deadline: a first call compiles kernels.
settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--accept", action="store_true", help="rewrite tests/reference/results")


@pytest.fixture(scope="session", autouse=True)
def ledger(tmp_path_factory):
    """What the tests write stays out of the user's own ledger."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(scope="session")
def samples():
    """The directory of real ntuples, which are not part of the project."""
    if not SAMPLES.is_dir():
        pytest.skip("the real ntuples are not in ../shared/samples")
    return SAMPLES


@pytest.fixture(scope="session")
def jets():
    """Truth, reco and eta of the paper's detector, with a response that falls in |eta|."""
    rng = np.random.default_rng(11)
    truth, eta = np.exp(rng.uniform(np.log(15), np.log(600), 300_000)), rng.uniform(-3, 3, 300_000)
    return truth, rng.normal(paper_f(truth) * (1 - 0.05 * np.abs(eta) + 0.01 * eta), 3), eta


@pytest.fixture(scope="session")
def calibration(jets):
    truth, reco, eta = jets
    return quietly(jetcal.derive, truth, reco, by={"eta": (eta, [-2.5, -1.3, 0, 1.3, 2.5])})


@pytest.fixture(scope="session")
def ntuples(tmp_path_factory):
    """Three simulated NanoAOD files."""
    paths = [tmp_path_factory.mktemp("ntuples") / f"events_{seed}.root" for seed in range(3)]
    for seed, path in enumerate(paths):
        settings = SimulationSettings(model="calorimeter", events=12_000, seed=seed)
        simulate(path, settings, no_progress)
    return paths


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs the command line in this process, in an empty directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")

    def run(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["jetcal", *map(str, words)])
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
            warnings.simplefilter("always", jetcal.JetcalWarning)
            main()
        for number, handler in handlers.items():
            signal.signal(number, handler)
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return printed

    return run
