"""Arrays in memory as the source of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jetcal.base.choices import FLAVOUR, FLAVOUR_GROUPS
from jetcal.base.errors import JetcalError
from jetcal.calibration.existing_correction import ExistingCorrection
from jetcal.calibration.jet_arrays import Flat, flatten_jets
from jetcal.config.provenance import InputRecord, Provenance
from jetcal.config.settings import SampleSettings
from jetcal.histograms.record import FillRecord
from jetcal.response.pairs import MASS_RATIO, RECO_MASS, TRUE_MASS_RATIO, TRUTH_MASS, Pairs
from jetcal.sources.source import PairSource, choose_binning
from jetcal.sources.stream import PairStream

_CHUNK = 1 << 19
# Truth cells reach this many decades below the highest value, whatever tiny values there are.
_MOST_DECADES = 6
# The response axis resolves these well; other responses are scaled to lie near 1.
_UNSCALED = (0.3, 2.0)


@dataclass(frozen=True)
class Rows:
    start: int
    entries: int


def row_ranges(rows: int) -> list[Rows]:
    return [Rows(start, min(_CHUNK, rows - start)) for start in range(0, rows, _CHUNK)]


def split_by(by: Any, known: Sequence[str] = ()) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values and, where they come with them, the edges of each variable.

    Flavour alone stands for all its groups, unless it is among the variables `known` already.
    """
    if not isinstance(by, Mapping):
        raise JetcalError("by must be a dict such as {'eta': (eta, [-2.5, 0, 2.5])}")
    paired = {
        k: v
        for k, v in by.items()
        if isinstance(v, tuple) and len(v) == 2 and not np.isscalar(v[0])
    }
    values = {name: paired[name][0] if name in paired else given for name, given in by.items()}
    edges = {name: edges for name, (_, edges) in paired.items()}
    if FLAVOUR in values and FLAVOUR not in (*edges, *known):
        edges[FLAVOUR] = list(FLAVOUR_GROUPS)
    return values, edges


def _typical_response(truth: Flat, reco: Flat) -> float:
    """The power of two by which to scale the response axis, from a sample of the jets."""
    stride = len(truth) // 10_000 + 1
    with np.errstate(all="ignore"):
        responses = np.abs(reco[::stride] / truth[::stride])
    responses = responses[np.isfinite(responses) & (responses > 0) & (truth[::stride] > 0)]
    typical = float(np.median(responses)) if len(responses) else 1.0
    return 1.0 if _UNSCALED[0] < typical < _UNSCALED[1] else 2.0 ** round(np.log2(typical))


class ArraySource(PairSource):
    def __init__(
        self,
        truth: Any,
        reco: Any,
        weight: Any,
        variables: Mapping[str, Any],
        settings: SampleSettings,
        after: ExistingCorrection | None = None,
    ) -> None:
        arrays = {"truth": truth, "reco": reco, **({} if weight is None else {"weight": weight})}
        arrays |= {f"variable {name}": values for name, values in variables.items()}
        flat, event = flatten_jets(arrays)
        columns = dict(zip(arrays, flat, strict=True))
        truth = columns["truth"]
        valid = (truth > 0) & np.isfinite(truth)
        if not valid.any():
            raise JetcalError(f"the sample is empty: none of {len(valid)} jets has a truth above 0")
        high = float(truth.max(where=valid, initial=0))
        low = max(float(truth.min(where=valid, initial=high)), high / 10**_MOST_DECADES)
        scale = _typical_response(truth, columns["reco"])
        settings = settings.model_copy(update={"response_scale": scale})
        self.binning = choose_binning(settings, low, high)
        self.stream = PairStream(partial(_read_rows, columns, event), row_ranges(len(valid)))
        inputs = (InputRecord(path="arrays", entries=len(valid)),)
        self.record = FillRecord.of_shard(Provenance(settings, inputs))
        self.variables = tuple(variables)
        self.start_from(after or ExistingCorrection())


def _read_rows(columns: Mapping[str, Flat], event: Any, task: Rows) -> Pairs:
    rows = slice(task.start, task.start + task.entries)
    part = {name: np.asarray(values[rows], np.float64) for name, values in columns.items()}
    truth = part.pop("truth")
    reco = part.pop("reco")
    weight = part.pop("weight") if "weight" in part else np.ones(len(truth))
    finite = np.isfinite(truth) & np.isfinite(weight) & ~np.isinf(reco)
    good = finite & (truth > 0)
    kept = slice(None) if good.all() else good
    variables = {name.removeprefix("variable "): values[kept] for name, values in part.items()}
    if "abseta" in variables:
        variables["abseta"] = np.abs(variables["abseta"])
    with np.errstate(divide="ignore", invalid="ignore"):
        if RECO_MASS in variables:
            variables[MASS_RATIO] = variables.pop(RECO_MASS) / reco[kept]
        if TRUTH_MASS in variables:
            variables[TRUE_MASS_RATIO] = variables[TRUTH_MASS] / truth[kept]
    unmatched = int(np.isnan(reco[kept]).sum())
    fates = {
        "non-finite": int((~finite).sum()),
        "not positive": int((finite & ~good).sum()),
        "unmatched": unmatched,
        "paired": int(good.sum()) - unmatched,
    }
    keys = event[rows][kept].astype(np.uint64)
    return Pairs(truth[kept], reco[kept], weight[kept], keys, variables, {"truth jets": fates})
