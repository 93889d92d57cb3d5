"""How many CPUs this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# HTCondor sets the second to the CPUs that a job asked for.
_BATCH_VARIABLES = ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "NSLOTS")


def _quotas(root: Path) -> Iterator[int]:
    """The CPU quotas of this process's control group and its parents, in version 2 or 1."""
    own = Path()
    with suppress(OSError, IndexError):
        own = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].split("\n")[0])
    sources = [[root / group / "cpu.max"] for group in (own, *own.parents)]
    for files in [*sources, [root / "cpu/cpu.cfs_quota_us", root / "cpu/cpu.cfs_period_us"]]:
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            yield math.ceil(quota / period)


def allowed_cpus(cgroup_root: Path = Path("/sys/fs/cgroup")) -> int:
    """The least of what the affinity mask, the control group and the batch system allow."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = [os.environ.get(name, "") for name in _BATCH_VARIABLES]
    limits = [
        usable or 1,
        *_quotas(cgroup_root),
        *(int(text) for text in asked if text.isdecimal()),
    ]
    return min(limit for limit in limits if limit > 0)
