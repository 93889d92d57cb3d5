"""Timing, and the rows that every benchmark reports."""

import os
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Context:
    """`scratch` is empty at the start of every run, while `inputs` may keep simulated files."""

    tiny: bool
    scratch: Path
    inputs: Path

    def size(self, full, tiny):
        return tiny if self.tiny else full

    def race(self, rounds=7, /, **contenders):
        """The best time and the result of each. They take turns, so noise hits all alike."""
        results, seconds = {}, dict.fromkeys(contenders, np.inf)
        for _ in range(self.size(rounds, 1)):
            for name, run in contenders.items():
                start = time.perf_counter()
                results[name] = run()
                seconds[name] = min(seconds[name], time.perf_counter() - start)
        return seconds, results

    def simulated(self, events, model="calorimeter", seed=0):
        """A NanoAOD-like file, made once."""
        path = self.inputs / f"{model}_{events}_{seed}.root"
        if not path.exists():
            run_jetcal("simulate", "--model", model, "--events", events, "--seed", seed, "-o", path)
        return path


@dataclass(frozen=True)
class Row:
    """`ratio` is how many times faster jetcal is than the peer, and `target` what we aim for."""

    stage: str
    jetcal: str
    peer: str = ""
    ratio: float | None = None
    target: float | None = None
    details: dict = field(default_factory=dict)


def rate(work, seconds):
    return f"{work / seconds / 1e6:.3g} M/s"


def compare(stage, seconds, peer, show, target=None):
    ours, theirs = seconds["jetcal"], seconds[peer]
    return Row(stage, show(ours), f"{peer}: {show(theirs)}", theirs / ours, target, seconds)


def within_memory(stage, finished, megabytes):
    """The ratio is that of the limit to the peak."""
    peak = finished["megabytes"]
    return Row(stage, f"{peak:.0f} MB", f"limit: {megabytes} MB", megabytes / max(peak, 1), 1)


def agree(what, ours, theirs, within):
    """A race between different answers is worth nothing, so it ends the run."""
    worst = np.max(np.abs(np.asarray(ours, float) - np.asarray(theirs, float)) / within)
    if not worst <= 1:
        sys.exit(f"{what}: the answers differ by {worst:.3g} times what is allowed")


@cache
def root():
    """The ROOT module, or None where it is not installed."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Its wheel says that it is an alpha.
            import ROOT
    except ImportError:
        print("ROOT is not installed, so its rows are left out.", file=sys.stderr)
        return None
    ROOT.gROOT.SetBatch(True)
    ROOT.TH1.AddDirectory(False)
    return ROOT


JETCAL = [sys.executable, "-m", "jetcal"]


@dataclass(frozen=True)
class Finished:
    seconds: float
    megabytes: float
    stages: dict


def _peak_megabytes(pid):
    """From /proc, because getrusage would count what the process inherited from this one."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024 if "VmHWM:" in status else 0


def run_jetcal(*words, **environment):
    """Run a command, and take the length of each stage from when its log line appears."""
    start, marks, peak = time.perf_counter(), {"starting": 0.0}, 0.0
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    log = b""
    with subprocess.Popen(
        [*JETCAL, *map(str, words)], env=os.environ | environment, **pipes
    ) as process:
        os.set_blocking(process.stderr.fileno(), False)
        while process.poll() is None:
            peak = max(peak, _peak_megabytes(process.pid))
            log += process.stderr.read() or b""
            for line in log.decode().split("\n")[:-1]:
                if line[:1].isdigit():
                    marks.setdefault(line.split()[1].strip(":"), time.perf_counter() - start)
            time.sleep(0.02)
        if process.returncode:
            sys.exit((log + (process.stderr.read() or b"")).decode())
    total = time.perf_counter() - start
    lengths = np.diff([*marks.values(), total]).round(2).tolist()
    return Finished(total, peak, dict(zip(marks, lengths, strict=True)))
