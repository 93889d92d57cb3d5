"""The note by which a skim describes itself."""

import json
from dataclasses import asdict, dataclass

from jetcal.base.errors import JetcalError
from jetcal.ntuple.table import BadFileError, Container

FORMAT_VERSION = 1
NOTE_NAME = "jetcal_skim"
PAIRS_TREE = "pairs"
UNMATCHED_TREE = "unmatched"


@dataclass(frozen=True)
class SkimNote:
    """What a reader must know: the columns that only matched jets have, and if others count."""

    counts_unmatched: bool
    reco_columns: tuple[str, ...]

    def to_json(self, **provenance: object) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self), **provenance})


def read_skim_note(container: Container, tree: str | None) -> SkimNote | None:
    """The note, if `tree` is the main tree of a skim."""
    text = container.note(NOTE_NAME) if (tree or "").partition(";")[0] == PAIRS_TREE else None
    if text is None:
        return None
    try:
        stored = json.loads(text)
        if stored["format_version"] > FORMAT_VERSION:
            raise JetcalError(
                f"{container.path} is a skim of format {stored['format_version']}, but this "
                f"jetcal reads up to format {FORMAT_VERSION}; upgrade jetcal"
            )
        return SkimNote(bool(stored["counts_unmatched"]), tuple(sorted(stored["reco_columns"])))
    except (ValueError, KeyError, TypeError):
        raise BadFileError(f"{container.path}: the note {NOTE_NAME!r} is damaged") from None
