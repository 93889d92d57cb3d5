"""The chains that people ship: deriving against boosted trees, and applying against CMS's own."""

import gzip
import json
import warnings
from pathlib import Path

import correctionlib
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

import jetcal
from benchmarks.harness import Row, agree, compare, rate
from jetcal.calibration.official import nodes
from validation import known_truth

SAMPLES = Path(__file__).resolve().parents[2] / "shared" / "samples"
_OFFICIAL = SAMPLES / "jec" / "jet_jerc_Summer22_V3.json.gz"
_COMPOUND = "Summer22_22Sep2023_V3_MC_L1L2L3Res_AK4PFPuppi"
FEATURES = ("eta", "tracks", "width", "charged")


def simulated_jets(count, seed=1):
    """Truth, reco and the variables, with two more features than the known truth has."""
    truth, reco, variables = known_truth.jets(seed, count)
    rng = np.random.default_rng([seed, 1])
    width, charged = rng.gamma(3, 0.03, count), rng.beta(5, 3, count)
    reco = reco * (1 - 0.2 * (width - 0.09) + 0.1 * (charged - 0.6))
    area = rng.normal(0.5, 0.03, count)
    return truth, reco, variables | {"width": width, "charged": charged, "area": area}


def pythia_jets():
    names = {"tracks": "Jet_nTracks", "width": "Jet_width", "charged": "Jet_chHEF"}
    file = SAMPLES / "pythia_qcd.root"
    pairs = jetcal.read_pairs(file, weight=1, variable=names, keep=["rho", "area"])
    return pairs["truth"], pairs["reco"], {name: pairs[name] for name in (*FEATURES, "rho", "area")}


def derived(truth, reco, variables, features=FEATURES, **options):
    offset = {name: variables[name] for name in ("rho", "area")}
    feature = {name: variables[name] for name in features}
    with warnings.catch_warnings(action="ignore", category=jetcal.JetcalWarning):
        return jetcal.derive(truth, reco, offset=offset, feature=feature, threads=1, **options)


def boosted_trees(truth, reco, variables):
    """They learn truth / reco. Returns the function that calibrates."""

    def inputs(reco, variables):
        return np.column_stack([np.log(np.maximum(reco, 1)), *variables.values()])

    trees = HistGradientBoostingRegressor(
        loss="absolute_error", max_iter=600, learning_rate=0.06, random_state=0
    )
    with threadpool_limits(1):
        trees.fit(inputs(reco, variables), truth / np.maximum(reco, 1))
    return lambda reco, variables: np.maximum(reco, 1) * trees.predict(inputs(reco, variables))


def _deriving(context, jets, rounds, target):
    seconds, _ = context.race(
        rounds, jetcal=lambda: derived(*jets), **{"boosted trees": lambda: boosted_trees(*jets)}
    )
    stage = f"derive offset and 4 features, {len(jets[0]):,} jets"
    return compare(stage, seconds, "boosted trees", "{:.1f} s".format, target)


def _official_compound():
    """Where CMS's file is missing, one of its form: its formula in 82 bins, and three ones."""
    if _OFFICIAL.exists():
        return correctionlib.CorrectionSet.from_file(str(_OFFICIAL)).compound[_COMPOUND]
    held = "max(min(x,[1]),[0])"
    log = f"log10({held})"
    peaks = (f"[{k}]*exp(-([{k + 1}]*(({log}-[{k + 2}])*({log}-[{k + 2}]))))" for k in (5, 8))
    smooth = f"[2]+[3]/(pow({log},2)+[4])+{'+'.join(peaks)}"
    expression = f"max(0.0001,({held}<[12])*[11]+({held}>=[12])*({smooth}))"
    terms = [8.0, 4000.0, 1.0, 0.5, 1.0, 0.1, 1.0, 1.5, 0.1, 2.0, 1.0, 1.3, 12.0]
    curve = nodes.formula_reference(0, terms)
    edges = np.linspace(-5.2, 5.2, 83).tolist()
    one = nodes.formula("1", "JetPt")
    formulas = [nodes.formula(expression, "JetPt")]
    inputs = ["JetA", "JetEta", "JetPt", "Rho"]
    levels = [
        nodes.correction(name, "", inputs, nodes.binning("JetEta", edges, [node] * 82), formulas)
        for name, node in zip("abcd", (one, curve, one, one), strict=True)
    ]
    compound = nodes.compound("all", "", "JetPt", inputs, levels)
    file = {"schema_version": 2, "corrections": levels, "compound_corrections": [compound]}
    return correctionlib.CorrectionSet.from_string(json.dumps(file)).compound["all"]


def _applying(context, jets):
    calibration = derived(*jets, features=["eta"])
    with warnings.catch_warnings(action="ignore", category=jetcal.JetcalWarning):
        (path,) = jetcal.export(calibration, context.scratch / "chain.json.gz")
    own = correctionlib.CorrectionSet.from_file(str(path)).compound["Jetcal_V1_MC_L1L2L3Res_AK4PF"]
    official = _official_compound()
    rows = np.random.default_rng(0).choice(np.flatnonzero(jets[1] > 0), context.size(10**6, 2000))
    reco = jets[1][rows]
    variables = {name: jets[2][name][rows] for name in ("eta", "rho", "area")}
    inputs = (variables["area"], variables["eta"], reco, variables["rho"])
    seconds, found = context.race(
        jetcal=lambda: calibration.apply(reco, **variables),
        export=lambda: reco * own.evaluate(*inputs),
        official=lambda: reco * official.evaluate(*inputs),
    )
    agree("the export", found["export"], found["jetcal"], 1e-4 * np.maximum(found["jetcal"], 1))

    def show(time):
        return rate(len(reco), time)

    yield compare("apply of offset and eta, 1 thread", seconds, "official", show, 15)
    in_correctionlib = seconds | {"jetcal": seconds["export"]}
    yield compare("its export in correctionlib", in_correctionlib, "official", show, 0.5)
    unpacked = len(gzip.decompress(path.read_bytes())) / 1e6
    yield Row(
        "the size of that", f"{path.stat().st_size / 1e6:.1f} MB", f"({unpacked:.1f} unpacked)"
    )


def run(context):
    has_pythia = SAMPLES.is_dir() and not context.tiny
    jets = pythia_jets() if has_pythia else simulated_jets(context.size(150_000, 4000))
    yield from _applying(context, jets)
    yield _deriving(context, jets, rounds=3, target=1)
    if not context.tiny:
        yield _deriving(context, simulated_jets(5_000_000), rounds=1, target=3)
