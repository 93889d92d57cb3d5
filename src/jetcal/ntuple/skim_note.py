"""The note in which a skim says how it was made."""

import json
from dataclasses import asdict, dataclass, field

from jetcal.base.errors import BadFileError, JetcalError
from jetcal.base.own_files import ROOT_NOTES, SKIM
from jetcal.ntuple.formats.tree import TreeFile
from jetcal.response.thresholds.known import KnownCuts

FORMAT_VERSION = 3
NOTE_NAME = ROOT_NOTES[SKIM]
PAIRS_TREE = "pairs"
UNMATCHED_TREE = "unmatched"
STORED_COLUMN = "jetcal_threshold_on"


@dataclass(frozen=True)
class SkimNote:
    """What the reader of a skim needs to know.

    `reco_columns` exist only for matched jets. If `counts_unmatched`, the skim has all unmatched
    truth jets with their weights, so the matching efficiency can be measured.
    """

    counts_unmatched: bool
    reco_columns: tuple[str, ...] = field(compare=False)
    # The expressions behind `reco` and `truth`, and the identities of the files of the jets.
    reco: str = ""
    origins: tuple[str, ...] = field(default=(), compare=False)
    known_cuts: KnownCuts = field(default=KnownCuts(), compare=False)
    truth: str = field(default="", compare=False)

    def to_json(self, **provenance: object) -> str:
        own: dict[str, object] = {
            "counts_unmatched": self.counts_unmatched,
            "reco_columns": self.reco_columns,
        }
        own["known_cuts"] = asdict(self.known_cuts)
        return json.dumps({"format_version": FORMAT_VERSION, **own, **provenance})


def raw_value(reco: str | None, skim: SkimNote | None) -> str:
    """The expression for the raw value in the original ntuple, without spaces."""
    return "".join((skim.reco if skim and reco == "reco" else reco or "").split())


def truth_value(truth: str | None, skim: SkimNote | None) -> str:
    """The expression for the truth value in the original ntuple."""
    return skim.truth if skim and truth == "truth" else truth or ""


def read_skim_note(file: TreeFile, tree: str | None) -> SkimNote | None:
    """The note, if `tree` is the main tree of a skim."""
    text = file.note(NOTE_NAME) if (tree or "").partition(";")[0] == PAIRS_TREE else None
    if text is None:
        return None
    try:
        stored = json.loads(text)
        if (version := stored["format_version"]) > FORMAT_VERSION:
            raise JetcalError(
                f"{file.path} is a skim of format {version}, but this "
                f"jetcal reads up to format {FORMAT_VERSION}; upgrade jetcal"
            )
        inputs = stored["inputs"]
        columns = tuple(sorted(stored["reco_columns"]))
        origins = tuple(origin for item in inputs for origin in item["origins"])
        reco = next(item["reco"] for item in inputs if item["reco"])
        known = KnownCuts() if version == 1 else KnownCuts.from_dict(stored["known_cuts"])
        truth = next(
            (item["truth"] for item in inputs if item.get("truth")), stored["options"]["truth"]
        )
        return SkimNote(bool(stored["counts_unmatched"]), columns, reco, origins, known, truth)
    except (ValueError, KeyError, TypeError, StopIteration):
        raise BadFileError(f"{file.path}: the note {NOTE_NAME!r} is damaged") from None
