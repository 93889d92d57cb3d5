import awkward as ak
import numpy as np
import pytest
import uproot
from support import quietly

import jetcal
from validation.mass import Jets


def table_of(jets):
    """As the preset for pairs reads them."""
    columns = {"truth": jets.pt, "reco": jets.raw_pt, "event": np.arange(len(jets.pt))}
    columns |= {"truth_mass": jets.mass, "reco_mass": jets.raw_mass}
    return columns | ({"truth_eta": jets.true_eta, **jets.variables} if jets.variables else {})


@pytest.fixture(scope="session")
def as_table():
    return table_of


@pytest.fixture(scope="session")
def joint():
    return Jets.drawn(1, 200_000).derive()


@pytest.fixture(scope="session")
def detector_study():
    """With a gap in eta and pileup, and all options together."""
    options = {"offset": True, "feature": "eta", "eta_correction": True, "tolerance": 0.015}
    table = table_of(Jets.drawn(1, 60_000, detector=True))
    return quietly(jetcal.derive_files, table, mass=True, holdout=0.3, **options)


@pytest.fixture(scope="session")
def fat_jets(tmp_path_factory):
    """A NanoAOD with one AK8 jet in each event, which is stored from a corrected 250 GeV on."""
    jets = Jets.drawn(3, 40_000)
    rng = np.random.default_rng(3)
    eta, phi = rng.uniform(-2, 2, (2, len(jets.pt)))
    is_stored = jets.raw_pt / 0.8 > 250
    truth = {"pt": jets.pt, "mass": jets.mass, "eta": eta, "phi": phi}
    reco = {"pt": jets.raw_pt / 0.8, "mass": jets.raw_mass / 0.8, "eta": eta + 0.01, "phi": phi}
    reco |= {"rawFactor": np.full(len(eta), 0.2), "msoftdrop": 0.5 * jets.raw_mass}
    events = {
        "GenJetAK8": ak.unflatten(ak.zip(truth), 1),
        "FatJet": ak.unflatten(ak.zip(reco)[is_stored], is_stored.astype(int)),
    }
    events = {name: ak.from_regular(lists) for name, lists in events.items()}
    events |= {"genWeight": np.ones(len(eta)), "event": np.arange(len(eta))}
    path = tmp_path_factory.mktemp("fat") / "fat.root"
    with uproot.recreate(path) as file:
        types = {name: ak.Array(values).type.content for name, values in events.items()}
        file.mktree("Events", types).extend(events)
    return path
