"""Large-radius jets with a known truth, and how well their joint calibration closes.

``python -m validation.mass [SAMPLES]`` gives the figures of docs/mass.md.
"""

import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jetcal

PT_EDGES = (250, 400, 800, 1500, 2200)
MASS_EDGES = (30, 50, 80, 160, 320, 700)


def centres(pt, mass, eta=0.0, rho=0.0):
    """Heavy jets lose more pT, and noise adds to the mass in quadrature.

    A gap at |eta| = 1.4 costs the mass more than the pT, and so does pileup add more to it.
    """
    gap = np.exp(-(((np.abs(eta) - 1.4) / 0.15) ** 2))
    raw_pt = pt * (0.85 + 0.04 * np.log(pt / 500) - 0.12 * mass / pt) * (1 - 0.08 * gap) + 0.8 * rho
    raw_mass = np.hypot(0.8 * mass, 0.015 * pt + 5) * (1 - 0.15 * gap)
    return raw_pt, np.sqrt(raw_mass**2 + 0.03 * rho * pt)


def eta_bias(pt, eta):
    """Jets are pushed away from the gap, and soft ones most."""
    distance = (np.abs(eta) - 1.4) / 0.15
    return np.sign(eta) * 0.04 * (200 / pt) ** 0.3 * distance * np.exp(-(distance**2))


@dataclass
class Jets:
    pt: np.ndarray
    mass: np.ndarray
    raw_pt: np.ndarray
    raw_mass: np.ndarray
    true_eta: np.ndarray
    variables: dict

    @classmethod
    def drawn(cls, seed, count, falling=False, detector=False):
        """Flat in ln pT and in ln(mass / pT), or falling in both. `detector` adds eta and rho."""
        rng = np.random.default_rng(seed)

        def spectrum(low, high, power):
            ends = np.array([low, high]) ** -power if falling else np.log([low, high])
            drawn = rng.uniform(ends.min(), ends.max(), count)
            return drawn ** (-1 / power) if falling else np.exp(drawn)

        pt = spectrum(150, 3000, 1.5)
        mass = pt * spectrum(0.02, 0.6, 0.7)
        true_eta = rng.uniform(-2, 2, count) * detector
        eta = true_eta + (eta_bias(pt, true_eta) + rng.normal(0, 0.02, count)) * detector
        rho = rng.uniform(0, 40, count) * detector
        centre_pt, centre_mass = centres(pt, mass, eta, rho)
        shared, own = rng.normal(size=(2, count))
        raw_pt = centre_pt * np.exp(0.08 * shared)
        raw_mass = centre_mass * np.exp(0.12 * (0.7 * shared + np.sqrt(0.51) * own))
        variables = {"eta": eta, "rho": rho, "area": np.full(count, 2.0)} if detector else {}
        return cls(pt, mass, raw_pt, raw_mass, true_eta, variables)

    def derive(self, weight=None, **options):
        if self.variables:
            options = {
                "feature": {"eta": self.variables["eta"]},
                "offset": self.variables,
            } | options
        with warnings.catch_warnings(action="ignore"):
            mass = (self.mass, self.raw_mass)
            return jetcal.derive(self.pt, self.raw_pt, weight, mass=mass, **options)

    def closures(self, calibration):
        """Calibrated over true, for the pT and for the mass."""
        given = {"mass": self.raw_mass, **self.variables}
        with warnings.catch_warnings(action="ignore"):
            pt = calibration.apply(self.raw_pt, **given)
        return pt / self.pt, calibration.apply_mass(self.raw_pt, **given) / self.mass

    def cells(self, fewest=1000):
        number = 10 * np.digitize(self.pt, PT_EDGES) + np.digitize(self.mass, MASS_EDGES)
        cells = (number == 10 * row + column for row in range(1, 5) for column in range(1, 6))
        return [cell for cell in cells if cell.sum() >= fewest]


def band_pulls(calibration, jets):
    """For the pT and for the mass: the miss of jets that lie at their centres, over the band."""
    inside = np.logical_or.reduce(jets.cells(fewest=0))
    pt, mass = jets.pt[inside], jets.mass[inside]
    variables = {name: values[inside] for name, values in jets.variables.items()}
    raw_pt, raw_mass = centres(pt, mass, variables.get("eta", 0), variables.get("rho", 0))
    given = {"mass": raw_mass, **variables}
    of_pt = (calibration.apply(raw_pt, **given) - pt) / calibration.error(raw_pt, **given)
    miss = calibration.apply_mass(raw_pt, **given) - mass
    return of_pt, miss / calibration.mass_error(raw_pt, **given)


def _known_truth(name, seeds, count, **kind):
    fresh = Jets.drawn(0, 3_000_000, detector=kind.get("detector", False))
    probes = Jets.drawn(0, 5000, detector=kind.get("detector", False))
    cells = fresh.cells()
    worst, pulls = [], []
    for seed in seeds:
        calibration = Jets.drawn(seed, count, **kind).derive()
        closures = fresh.closures(calibration)
        worst.append([max(abs(np.median(own[cell]) - 1) for cell in cells) for own in closures])
        pulls.append(band_pulls(calibration, probes))
    typical, largest = 100 * np.median(worst, axis=0), 100 * np.max(worst, axis=0)
    widths = np.sqrt(np.mean(np.square(pulls), axis=(0, 2)))
    columns = [f"{typical[k]:.2f}% ({largest[k]:.2f}%) | {widths[k]:.2f}" for k in range(2)]
    print(f"| {name} | {' | '.join(columns)} |", flush=True)


def pythia_study(samples, **options):
    files = samples / "pythia_large_r.npz"
    names = {"truth": "truth_pt", "reco": "reco_pt", "reco_eta": "reco_eta", "event": "event"}
    return jetcal.derive_files(files, **names, mass=True, holdout=0.5, **options)


def main():
    print("| Derived from | Worst cell in pT | Pulls | Worst cell in the mass | Pulls |")
    _known_truth("300,000 jets, flat", range(1, 9), 300_000)
    _known_truth("2,000,000 jets, falling", range(1, 9), 2_000_000, falling=True)
    _known_truth("1,000,000 jets with a gap and pileup", range(1, 4), 1_000_000, detector=True)
    if len(sys.argv) > 1:
        table = pythia_study(Path(sys.argv[1]), feature="eta").mass_closure
        is_heavy = (table["x_low"] >= 200) & (table["high"] > 40)
        rows = table.where(is_heavy, quantity="mass", variable="truth mass", status="ok")
        misses = np.abs(rows["closure"] - 1)
        pulls = misses / rows["closure_error"]
        print(f"Pythia: {(misses < 0.015).sum()} of {len(rows)} cells are within 1.5%")
        print(f"The largest miss is {misses.max():.2%}, and the largest pull {pulls.max():.1f}")


if __name__ == "__main__":
    main()
