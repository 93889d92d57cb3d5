from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(scope="session")
def samples():
    """The directory of real ntuples, which are not part of the project."""
    if not SAMPLES.is_dir():
        pytest.skip("the real ntuples are not in ../shared/samples")
    return SAMPLES
