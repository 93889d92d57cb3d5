"""The reference studies. Each function writes its inputs and returns the commands to run."""

from pathlib import Path

import hist
import numpy as np
import uproot
from support import ROOT, signed_weights

from validation.known_truth import jets
from validation.mass import Jets

_NAME = "Ref_V1_MC_L2Relative_AK4PF"


def toy():
    Path("cut.toml").write_text('response = "linear"\nresolution = 5\nthreshold = 16')
    return """
    toy --jets 20000 --estimator mean,mode,median,peak --points 20,25,35,50,80 --tolerance 0.2 -o a
    toy --model calorimeter --jets 5000 --by abseta=0,1,3,4 --points 30,100 --estimator median -o b
    toy --model cut.toml --jets 20000 --points 20,35 --estimator median --recover --no-report -o d
    toy --jets 100000 --estimator mean --method corrected --no-report -o c
    predict --sigma 9.8 --points 20,30 --estimator mean,mode --method exact -o exact.csv
    predict --sigma 9.8 --points 20,30 --estimator mean --method corrected -o corrected.csv
    predict --model calorimeter --points 30,300 --estimator peak --method iterated -o iterated.csv
    """


def scan_and_paper():
    grid = 'sigma = [5, 9]\nmethod = ["plain", "iterated"]'
    Path("scan.toml").write_text(
        f'command = "toy"\njets = 3000\nestimator = "mean"\n[grid]\n{grid}'
    )
    seeds = "points = [20, 40, 80]\n[grid]\nseed = [1, 2, 3, 4]\nsigma = [5, 9]"
    Path("seeds.toml").write_text(f'command = "toy"\njets = 1000\nestimator = "mean"\n{seeds}')
    return """
    scan scan.toml -o scan
    scan seeds.toml -o seeds
    paper --jets 5000 -o paper
    """


def binned_ntuple():
    Path("example.root").symlink_to(ROOT / "data/example.root")
    return f"""
    inspect example.root
    derive example.root --by abseta=0,1.3,2.5,5.2 --holdout 0.3 --tolerance 0.05 -o a
    inspect a/calibration_median.json
    export a --name {_NAME} -o set.json
    export a --name {_NAME} -o text/
    export a --format atlas --name AntiKt4EMPFlow -o atlas/
    derive example.root --estimator mean --extrapolation linear --no-report -o b
    compare a b -o compared
    predict --model a --points 30,100 -o predicted.csv
    """


def pileup_ntuple():
    return f"""
    simulate --model pileup --events 4000 -o qcd.root
    derive qcd.root --offset --feature eta --feature tracks=Jet_nTracks --holdout 0.3 -o a
    inspect a/calibration_median.json
    export a --name {_NAME} -o set.json.gz
    closure a qcd.root --by flavour --holdout 0 --tolerance 0.1 --no-report -o flavours
    apply a qcd.root -o friends
    """


def sharp_detector():
    """A dead patch, a higher cut on forward jets, and weights of both signs."""
    x, y, variables = jets(1, 40_000)
    rng = np.random.default_rng([1, 1])
    eta = variables["eta"]
    phi = rng.uniform(-np.pi, np.pi, len(x))
    y *= np.where((np.abs(eta + 1) < 0.6) & (np.abs(phi - 3) < 0.7), 0.75, 1)
    kept = y > np.where(np.abs(eta) > 3, 25, -np.inf)
    columns = {"truth": x, "reco": y, "phi": phi, "weight": signed_weights(rng, len(x))}
    np.savez("jets.npz", **{name: own[kept] for name, own in (columns | variables).items()})
    return f"""
    derive jets.npz --feature eta --feature phi --estimator mode --tolerance 0.2 --no-report -o a
    export a --name {_NAME} -o {_NAME}.txt
    """


def offset_as_text():
    x, y, variables = jets(2, 15_000)
    area = np.random.default_rng([2, 1]).normal(0.5, 0.03, len(x))
    np.savez("jets.npz", truth=x, reco=y, area=area, **variables)
    return f"""
    derive jets.npz --offset --feature eta --feature rho --no-report -o a
    export a --name {_NAME} -o text/
    """


def large_jets():
    drawn = Jets.drawn(1, 20_000, detector=True)
    masses = {"truth_mass": drawn.mass, "reco_mass": drawn.raw_mass}
    etas = {"truth_eta": drawn.true_eta, "eta": drawn.variables["eta"]}
    np.savez("jets.npz", truth=drawn.pt, reco=drawn.raw_pt, **masses, **etas)
    return f"""
    derive jets.npz --mass --feature eta --eta-correction --tolerance 0.05 -o a
    export a --format atlas --name AntiKt10UFO -o atlas/
    export a --name {_NAME} -o set.json.gz
    """


def thresholds():
    rng = np.random.default_rng(3)
    x = 10 * 100 ** rng.random(60_000)
    eta = rng.uniform(0, 3, len(x))
    y = rng.normal(0.8 * x, 0.9 * np.sqrt(x))
    rounded = np.where(rng.random(len(x)) < 0.01, -999, 0.5 * np.round(2 * y))
    samples = {
        "sharp": np.where(y > 15, np.minimum(y, 600), np.nan),
        "smeared": np.where(y + rng.normal(0, 2, len(x)) > 17, rounded, np.nan),
        "floor": np.logaddexp(y / 2, 7) * 2,
    }
    for name, reco in samples.items():
        np.savez(f"{name}.npz", truth=x, reco=reco, eta=eta)
    return """
    derive sharp.npz --estimator median,mode --recover --no-report -o sharp
    simulate --model calorimeter --events 12000 -o qcd.root
    derive qcd.root --select-reco reco>17 --recover -o recovered
    derive smeared.npz --by eta=0,1,3 --no-report -o smeared
    derive floor.npz --estimator mean --no-report -o floor
    """


def doubtful_samples():
    """For the warnings."""
    rng = np.random.default_rng(5)
    x = 10 * 100 ** rng.random(30_000)
    y = rng.normal(0.8 * x, 0.7 * np.sqrt(x))
    thinning_out = {"truth": x, "reco": y, "eta": rng.exponential(1, len(x))}
    flavour = rng.choice([1, 21, 5], len(x), p=[0.75, 0.2499, 0.0001])
    np.savez("sparse.npz", **thinning_out)
    np.savez("flavours.npz", truth=x, reco=y * np.where(flavour == 21, 0.7, 1), flavour=flavour)
    np.savez("weights.npz", truth=x, reco=y, weight=rng.lognormal(0, 2, len(x)))
    np.savez("rounded.npz", truth=x, reco=4 * np.round(y / 4))
    return """
    derive sparse.npz --by eta=0,4,6,8,12 --bins 10,30,100,300,9000 --table --no-report -o sparse
    derive flavours.npz --no-report -o mixed
    closure mixed flavours.npz --by flavour --tolerance 0.5 -o flavours
    derive flavours.npz --by flavour --no-report -o by_flavour
    derive weights.npz --weight weight --no-report -o weights
    derive rounded.npz --no-report -o rounded
    """


def users_histograms():
    rng = np.random.default_rng(4)
    x = rng.uniform(1 / 1000, 1 / 22, 60_000) ** -1
    eta = rng.uniform(-2, 2, len(x))
    y = x * rng.normal(0.9 - 0.02 * eta, 1 / np.sqrt(x))
    edges = np.geomspace(15, 1500, 20)
    of_response = hist.Hist.new.Reg(2, -2, 2).Var(edges).Reg(40, 0.5, 1.25).Weight()
    of_reco = hist.Hist.new.Var(edges).Var(np.geomspace(3, 1500, 90)).Double()
    with uproot.recreate("h.root") as file:
        file["response"] = of_response.fill(eta, x, y / x, weight=rng.uniform(1, 2, len(x)))
        file["reco"] = of_reco.fill(x, y)
    return """
    derive h.root:response --estimator mean --no-report -o response
    derive h.root:reco --no-report -o reco
    """


QUICK = [
    toy,
    scan_and_paper,
    binned_ntuple,
    pileup_ntuple,
    thresholds,
    doubtful_samples,
    users_histograms,
]
SLOW = [sharp_detector, offset_as_text, large_jets]
