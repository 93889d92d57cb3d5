"""The branch names of well-known ntuple layouts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

NO_PRESET = "none"


@dataclass(frozen=True)
class Preset:
    """Defaults for the input options, by option name.

    Attributes
    ----------
    trees
        What the layout calls its tree.
    marks
        Branches by which it is recognised. Where it is also used for collision data, they are
        all on the reco side.
    optional
        Defaults that apply only if the file has their branches.
    of_events, of_reco_jets, of_truth_jets
        Variables such as rho, each with its expressions in order of preference. One that holds
        only placeholders gives way to the next.
    masses
        The true and the raw mass, by side.
    stored_pt
        The branch whose value a reco jet must exceed to be stored at all.
    dr
        The branch with the distance between jets that are paired already.
    leptons
        Eta and phi of each kind. Eta is infinite for a candidate that is soft or not identified,
        since many of those are the jets themselves.
    caveat
        What a user of the preset's reco value should know.
    is_convention
        Whether the format leaves the names of the collections open, so that they deserve a look.
    """

    trees: tuple[str, ...]
    marks: tuple[str, ...]
    required: Mapping[str, str]
    optional: Mapping[str, str] = field(default_factory=dict)
    of_events: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    of_reco_jets: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    of_truth_jets: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    masses: Mapping[str, str] = field(default_factory=dict)
    stored_pt: str | None = None
    unit: str = "GeV"
    dr: str | None = None
    leptons: tuple[tuple[str, str], ...] = ()
    caveat: str = ""
    is_convention: bool = False

    def value_of(self, side: str, quantity: str | None) -> str | None:
        """The expression for the truth or the reco value; None if the preset lacks it."""
        pt = self.required.get(side)
        mass = self.masses.get(side)
        if quantity == "energy":
            return mass and f"hypot({pt} * cosh({self.required[side + '_eta']}), {mass})"
        return mass if quantity == "mass" else pt


def _leptons(prefix: str, condition: str, eta: str = "eta", phi: str = "phi") -> tuple[str, str]:
    return f"where({condition.replace('@', prefix)}, {prefix}{eta}, 1/0)", prefix + phi


def cartesian(side: str, x: str, y: str, z: str) -> dict[str, str]:
    """The options for jets that are stored as px, py and pz."""
    pt = f"hypot({x}, {y})"
    return {side: pt, f"{side}_eta": f"asinh({z} / {pt})", f"{side}_phi": f"atan2({y}, {x})"}


def _edm4hep(truth: str, reco: str) -> Preset:
    """The format fixes the members of a jet, and each producer the names of the collections."""
    momenta = {"truth": truth, "reco": reco}
    required: dict[str, str] = {}
    for side, name in momenta.items():
        required |= cartesian(side, *(f"{name}.momentum.{axis}" for axis in "xyz"))
    # The event number is no use as a key: it starts again in every file.
    return Preset(
        ("events",),
        (f"{reco}.momentum.x",),
        required,
        {"weight": "EventHeader.weight[0]"},
        is_convention=True,
    )


def _nanoaod(truth: str, reco: str) -> Preset:
    return Preset(
        trees=("Events",),
        marks=(f"{reco}_pt", f"{reco}_eta", f"{reco}_phi"),
        required={
            "truth": f"{truth}_pt",
            "truth_eta": f"{truth}_eta",
            "truth_phi": f"{truth}_phi",
            "reco": f"{reco}_pt*(1-{reco}_rawFactor)",
            "reco_eta": f"{reco}_eta",
            "reco_phi": f"{reco}_phi",
        },
        optional={"weight": "genWeight", "event": "event"},
        of_events={
            "pileup": ("Pileup_nTrueInt",),
            "rho": ("Rho_fixedGridRhoFastjetAll", "fixedGridRhoFastjetAll"),
            "npv": ("PV_npvs",),
        },
        of_reco_jets={"area": (f"{reco}_area",), "flavour": (f"{reco}_partonFlavour",)},
        of_truth_jets={"flavour": (f"{truth}_partonFlavour",)},
        masses={"truth": f"{truth}_mass", "reco": f"{reco}_mass*(1-{reco}_rawFactor)"},
        stored_pt=f"{reco}_pt",
        leptons=(
            _leptons("Electron_", "@pt > 15 && @cutBased >= 3"),
            _leptons("Muon_", "@pt > 15 && @tightId && @pfRelIso04_all < 0.25"),
        ),
    )


def _physlite(truth: str, reco: str) -> Preset:
    raw = f"{reco}AuxDyn.JetConstitScaleMomentum"
    return Preset(
        trees=("CollectionTree", "EventData"),
        marks=(f"{raw}_pt",),
        required={
            "truth": f"{truth}Aux.pt",
            "truth_eta": f"{truth}Aux.eta",
            "truth_phi": f"{truth}Aux.phi",
            "reco": f"{raw}_pt",
            "reco_eta": f"{raw}_eta",
            "reco_phi": f"{raw}_phi",
        },
        optional={
            "weight": "EventInfoAuxDyn.mcEventWeights[0]",
            "event": "EventInfoAuxDyn.eventNumber",
        },
        of_events={
            "pileup": ("EventInfoAuxDyn.averageInteractionsPerCrossing",),
            "rho": ("Kt4EMPFlowEventShapeAuxDyn.Density / 1000",),
            # The last vertex of every event is a dummy.
            "npv": ("count(PrimaryVerticesAuxDyn.z) - 1",),
        },
        of_reco_jets={"area": (f"{reco}AuxDyn.ActiveArea4vec_pt",)},
        of_truth_jets={"flavour": (f"{truth}AuxDyn.PartonTruthLabelID",)},
        masses={"truth": f"{truth}Aux.m", "reco": f"{raw}_m"},
        stored_pt=f"{reco}AuxDyn.pt",
        unit="MeV",
        leptons=(
            _leptons("AnalysisElectronsAuxDyn.", "@pt > 15000 && @DFCommonElectronsLHMedium"),
            _leptons(
                "AnalysisMuonsAuxDyn.",
                "@pt > 15000 && @ptvarcone30_Nonprompt_All_MaxWeightTTVA_pt1000 < 0.15 * @pt",
            ),
        ),
    )


# The first that fits a file is the one that is detected.
PRESETS = {
    "nanoaod": _nanoaod("GenJet", "Jet"),
    "nanoaod-ak8": _nanoaod("GenJetAK8", "FatJet"),
    "physlite": _physlite("AntiKt4TruthDressedWZJets", "AnalysisJets"),
    "physlite-large-r": _physlite("AntiKt10TruthSoftDropBeta100Zcut10Jets", "AnalysisLargeRJets"),
    "delphes": Preset(
        trees=("Delphes",),
        marks=("Jet.PT", "Jet.Eta", "Jet.Phi"),
        required={
            "truth": "GenJet.PT",
            "truth_eta": "GenJet.Eta",
            "truth_phi": "GenJet.Phi",
            "reco": "Jet.PT",
            "reco_eta": "Jet.Eta",
            "reco_phi": "Jet.Phi",
        },
        # Event.Number is no use as a key: it starts again in every file.
        optional={"weight": "Event.Weight[0]"},
        of_reco_jets={"area": ("Jet.Area",), "flavour": ("Jet.Flavor",)},
        masses={"truth": "GenJet.Mass", "reco": "Jet.Mass"},
        leptons=tuple(_leptons(kind, "@PT > 15", "Eta", "Phi") for kind in ("Electron.", "Muon.")),
        caveat=(
            "Delphes' Jet.PT has usually been scaled already by the card's JetEnergyScale, so "
            "this calibrates what that leaves"
        ),
    ),
    "edm4hep": _edm4hep("GeneratedJets", "ReconstructedJets"),
    "edm4hep-delphes": _edm4hep("GenJet", "Jet"),
    "hiforest": Preset(
        trees=("t",),
        marks=("rawpt", "jtpt"),
        required={"truth": "refpt", "reco": "rawpt"},
        optional={"reco_eta": "jteta", "weight": "hiEvtAnalyzer/HiTree.weight", "event": "evt"},
        of_reco_jets={"area": ("jtarea",), "phi": ("jtphi",)},
        of_truth_jets={"flavour": ("refparton_flavor", "refparton_flavorForB")},
        stored_pt="jtpt",
        dr="refdrjt",
    ),
    "jra": Preset(
        trees=("t",),
        marks=("refpt", "jtpt"),
        required={"truth": "refpt", "reco": "jtpt"},
        optional={"reco_eta": "jteta", "weight": "weight", "event": "evt"},
        of_events={"rho": ("rho",), "npv": ("npv",)},
        of_reco_jets={"area": ("jtarea",), "phi": ("jtphi",)},
        of_truth_jets={"flavour": ("refpdgid", "refpdgid_physicsDef", "refpdgid_algorithmicDef")},
        dr="refdrjt",
    ),
    "pairs": Preset(
        trees=("pairs",),
        marks=("truth", "reco"),
        required={"truth": "truth", "reco": "reco"},
        optional={"reco_eta": "eta", "weight": "weight", "event": "event"},
    ),
}
