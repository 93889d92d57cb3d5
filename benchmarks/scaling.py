"""Time and peak memory of whole studies as the number of jets grows."""

import json
import shutil
import uuid

import uproot

from benchmarks.harness import Row, compare, run_jetcal, within_memory

# The first word of their lines in the log.
_PASSES = ("sampling", "reading", "median", "filling", "calibrating")


def _copies(path, count, directory):
    """Files with the same events, each under a ROOT UUID of its own so that all are counted."""
    with uproot.open(path) as file:
        old = file.file.uuid.bytes
    directory.mkdir()
    for number in range(count):
        copy = shutil.copy(path, directory / f"{number:03}.root")
        with copy.open("r+b") as stream:
            stream.seek(stream.read(200).index(old))
            stream.write(uuid.UUID(int=number + 1).bytes)
    return sorted(directory.iterdir())


def _measure(context, stage, kinds, *words):
    output = context.scratch / "scaling"
    finished = run_jetcal(*words, "--no-report", "--force", "-o", output)
    cutflow = json.loads((output / "summary.json").read_text())["cutflow"]
    jets = sum(sum(cutflow[kind].values()) for kind in kinds)
    passes = sum(finished.stages.get(name, 0) for name in _PASSES)
    summary = f"{finished.seconds:.1f} s, {finished.megabytes:.0f} MB"
    details = {**vars(finished), "jets": jets}
    return Row(
        f"{stage}, {jets:.2g} jets",
        summary,
        f"({passes / jets * 1e9:.3g} ns a jet)",
        details=details,
    )


def _with_features(context):
    features = ("--feature", "eta", "--feature", "rho", "--feature", "tracks=Jet_nTracks")
    # Not copies, whose noise a smooth fit would take for structure.
    seeds = range(1, context.size(10, 1) + 1)
    files = [context.simulated(context.size(1_430_000, 5000), "pileup", seed) for seed in seeds]
    plain = _measure(context, "pileup", ["truth jets"], "derive", *files)
    chain = _measure(context, "with three features", ["truth jets"], "derive", *files, *features)
    yield from (plain, chain)
    seconds = {"jetcal": chain.details["seconds"], "plain": plain.details["seconds"]}
    yield compare("that against the plain study", seconds, "plain", "{:.0f} s".format, 1 / 4)
    yield within_memory("its peak memory", chain.details, 1500)


def run(context):
    for jets in context.size((10**7, 10**8), (1000,)):
        yield _measure(
            context, "toy", ("jets for the fit", "jets for closure"), "toy", "--jets", jets
        )
    original = context.simulated(context.size(1_430_000, 5000))
    files = _copies(original, context.size(10, 2), context.scratch / "copies")
    for chosen in context.size((files[:1], files[:3], files), (files,)):
        yield _measure(context, "ntuples", ["truth jets"], "derive", *chosen)
    yield from _with_features(context)
    if not context.tiny:
        heavy = ("--by", "eta=cms", "--estimator", "mean,median,mode", "--holdout", 0.3)
        yield _measure(context, "82 eta bins", ["truth jets"], "derive", *files, *heavy[:2])
        yield _measure(
            context,
            "82 eta bins, 3 estimators, holdout",
            ["truth jets"],
            "derive",
            *files[:3],
            *heavy,
        )
