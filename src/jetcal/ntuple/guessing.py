"""Guessing the jet branches of an unknown layout from their names.

Guesses are only ever shown to the user, never used unasked.
"""

import re
from collections.abc import Iterator, Sequence

from jetcal.config.presets import cartesian
from jetcal.ntuple.joined_tree import EVENT_NUMBER

_FEW = 40
_TRIGGER = re.compile(r"HLT|L1|DST")
_JET = re.compile(r"jet|jt|(?<![a-z])(ak|ca|antikt)\d", re.IGNORECASE)
_TRUTH = re.compile(r"gen(?!er)|generated|truth|true|(?<![a-z])(ref|mc)|particle", re.IGNORECASE)
_NO_JET = re.compile(r"ghost|btagging|secvtx|constituent", re.IGNORECASE)
_RAW = re.compile(r"raw|uncorr|uncalib", re.IGNORECASE)
_PT = re.compile(
    r"(?<![A-Z])P[tT]|pT|pt(?![a-z])|pt(?=raw|gen|true|truth|reco)|(?<=[jJ]et)_?E[tT](?![a-z])"
)
_PX = re.compile(r"(?:(?<=[pP])|(?<=momentum[._])|(?<=Coordinates\.f)|(?<=fP\.f))[xX](?![a-z])")
_WEIGHT = re.compile(r"(.*\.)?((gen|mc|event|evt)_?)*(weight|wgt)s?|w", re.IGNORECASE)


def jet_like(names: Sequence[str]) -> list[str]:
    """The names that suggest jets or, if none does, those that suggest a pT."""
    return [name for name in names if _JET.search(name)] or list(filter(_PT.search, names))


def likeness_to_jets(tree_name: str, names: Sequence[str]) -> tuple[bool, ...]:
    """To rank trees by. A muon's ``jetidx`` mentions jets too, so the pT of a jet counts more."""
    pts = list(filter(_PT.search, names))
    of_jets = pts if _JET.search(tree_name) else list(filter(_JET.search, pts))
    of_reco_jets = [name for name in of_jets if not _TRUTH.search(f"{tree_name}.{name}")]
    has_pairs = bool(of_jets) and any(guess_jets(names))
    return has_pairs, bool(of_reco_jets), bool(of_jets), any(guess_jets(names)), bool(pts)


def worth_showing(names: Sequence[str], in_use: Sequence[str]) -> list[str]:
    """The branches for `jetcal inspect` to list.

    Of a large tree these are the pT of any jets, and all branches of the collections `in_use`.
    """
    if len(names) <= _FEW:
        return list(names)

    def collection(name: str) -> str:
        return re.split(r"[._:/]", name)[0]

    used = set(map(collection, in_use))
    pts = {name for name in jet_like(names) if _PT.search(name) and not _TRIGGER.match(name)}
    return [name for name in names if name in pts or collection(name) in used] or list(names)


def _direction(pt: str, angle: str, names: Sequence[str]) -> str | None:
    by_lower_case = {name.lower(): name for name in names}
    for name in (pt, re.sub(rf"_?({_RAW.pattern})", "", pt, flags=re.IGNORECASE)):
        for found in _PT.finditer(name):
            joint = "_" if found[0].startswith("_") else ""
            sibling = f"{name[: found.start()]}{joint}{angle}{name[found.end() :]}".lower()
            if sibling in by_lower_case:
                return by_lower_case[sibling]
    return None


def _raw_version(pt: str, candidates: Sequence[str]) -> str:
    def plain(name: str) -> str:
        return _RAW.sub("", name).replace("_", "").lower()

    return next((name for name in candidates if _RAW.search(name) and plain(name) == plain(pt)), pt)


def _guess_cartesian(names: Sequence[str]) -> Iterator[dict[str, str]]:
    vectors = []
    for name in sorted(names, key=len):
        for found in _PX.finditer(name):
            axes = "xyz" if found[0].islower() else "XYZ"
            vector = [name[: found.start()] + axis + name[found.end() :] for axis in axes]
            if set(vector) <= set(names):
                vectors.append(vector)
    vectors = [vector for vector in vectors if _JET.search(vector[0])] or vectors
    truths = [vector for vector in vectors if _TRUTH.search(vector[0])]
    for reco in [vector for vector in vectors if vector not in truths][:3]:
        for truth in truths[:3]:
            yield cartesian("truth", *truth) | cartesian("reco", *reco)


def guess_jets(names: Sequence[str]) -> Iterator[dict[str, str]]:
    """Options for truth, reco and their directions, the most likely first."""
    yield from _guess_from_pt(names)
    yield from _guess_cartesian(names)


def _guess_from_pt(names: Sequence[str]) -> Iterator[dict[str, str]]:
    pts = list(filter(_PT.search, names))
    of_jets = list(filter(_JET.search, pts))
    # Where no branch mentions jets, the file presumably holds nothing else.
    candidates = of_jets + [name for name in pts if not of_jets or name.lower() == "refpt"]
    # The main collection has a direction and the plainest name; of equals, it is stored first.
    ranked = sorted(candidates, key=lambda name: (not _direction(name, "eta", names), len(name)))
    # A detector jet's ghost-associated truth, or its tagging, is neither a truth nor a reco jet.
    ranked = [name for name in ranked if not _NO_JET.search(name)]
    recos = [_raw_version(name, ranked) for name in ranked if not _TRUTH.search(name)]
    truths = list(filter(_TRUTH.search, ranked))
    for reco in list(dict.fromkeys(recos))[:3]:
        for truth in truths[:3]:
            sides = {"truth": truth, "reco": reco}
            directions = {
                f"{side}_{angle}": found
                for side, pt in sides.items()
                for angle in ("eta", "phi")
                if (found := _direction(pt, angle, names))
            }
            # Members of one object are paired already; matching them again could mix them up.
            parents = {pt.rpartition(".")[0] for pt in sides.values()}
            if len(directions) == 4 and (len(parents) == 2 or parents == {""}):
                yield sides | directions
            yield sides | {key: name for key, name in directions.items() if key == "reco_eta"}


def guess_event_branches(names: Sequence[str]) -> dict[str, list[str]]:
    """Candidates for the weight and the event number, the plainest name first."""
    patterns = {"weight": _WEIGHT, "event": EVENT_NUMBER}
    return {key: sorted(filter(rule.fullmatch, names), key=len) for key, rule in patterns.items()}
