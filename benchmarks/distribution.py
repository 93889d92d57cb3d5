"""What the fitted distribution costs: in the sampler, and in a whole study."""

import subprocess
import sys

import numpy as np

import jetcal
from benchmarks.harness import agree, compare, rate
from benchmarks.sampling import SPEC, with_jetcal
from jetcal.toy.model import resolve_model

# The command with no fit, no prediction and neither of the two plots that they add.
WITHOUT_THE_MODEL = """
import jetcal.report.figures as figures, jetcal.study.derive_chain as derive_chain
derive_chain.distribution_from_histograms = lambda *_: None
every = figures.figures_by_heading
added = ("tails", "distributions_log")
figures.figures_by_heading = lambda study: {
    heading: {name: draw for name, draw in own.items() if name not in added}
    for heading, own in every(study).items()
}
"""
# Both import the plots before the study does, so that they differ in nothing else.
WITH_THE_MODEL = "import jetcal.report.figures, jetcal.study.derive_chain\n"


def sampling(context):
    """The paper's detector again, now as the distribution that was fitted to its jets."""
    rng = np.random.default_rng(1)
    x = rng.uniform(10, 100, 300_000)
    y = rng.normal(SPEC.response(x, 0), 7)
    calibration = jetcal.derive(x, y, extrapolation="linear")
    fitted = resolve_model(calibration._as_model())
    jets, peer = context.size(1 << 27, 1 << 16), "the paper's model"
    seconds, means = context.race(
        jetcal=lambda: with_jetcal(jets, 1, fitted), **{peer: lambda: with_jetcal(jets, 1)}
    )
    error = np.hypot(calibration.response_error(20), 0.35 / np.sqrt(jets / 2))
    agree("mean response", means["jetcal"], means[peer], 5 * error)
    return compare("sample a fitted model", seconds, peer, lambda s: rate(jets, s), 0.5)


def study(context, *flags):
    file = context.simulated(context.size(150_000, 2000))

    def command(preamble, name):
        code = f"{preamble}from jetcal.cli import run\nrun()"
        output = context.scratch / f"{name}{len(flags)}"
        words = ["derive", file, *flags, "--force", "-o", output]
        subprocess.run([sys.executable, "-c", code, *words], check=True, capture_output=True)

    peer = "without the fitted model"
    seconds, _ = context.race(
        jetcal=lambda: command(WITH_THE_MODEL, "with"),
        **{peer: lambda: command(WITHOUT_THE_MODEL, "without")},
    )
    stage = " ".join(["plain study", *flags])
    return compare(stage, seconds, peer, lambda s: f"{s:.2f} s", 1 / 1.1)


def run(context):
    yield sampling(context)
    yield study(context)
    if not context.tiny:
        yield study(context, "--no-report")
