"""The table of predictions."""

import numpy as np

from jetcal.base.display import Printout, with_error
from jetcal.base.table import Table
from jetcal.study.closure_table import region_labels, variables_of


class PredictionTable(Table):
    """Predicted closure and resolution, with one row per estimator, region and truth value."""

    def _printout(self) -> Printout:
        shown = {
            "response": "response",
            "closure_exact": "closure",
            "closure_first_order": "1st order",
            "closure_next_order": "next order",
            "resolution_exact": "resolution",
            "resolution_first_order": "σ/f'",
            "resolution_divide_by_r": "σ/R",
            "iterated_ratio_exact": "iterated",
            "iterated_ratio_first_order": "estimate",
        }
        columns = {"estimator": self["estimator"].tolist(), "region": region_labels(self)}
        if not variables_of(self):
            del columns["region"]
        columns["x"] = [f"{x:g}" for x in self["x"]]
        for name, title in shown.items():
            digits = 1e-4 if name.startswith("closure") else 0.1 if "ratio" in name else 0
            if np.isfinite(self[name]).any():
                columns[title] = [with_error(v, digits).partition(" ")[0] for v in self[name]]
        note = (
            "iterated: non-closure after a second inversion over that before; estimate: the paper's"
        )
        rows = list(zip(*columns.values(), strict=True))
        title = f"Predictions for method {', '.join(dict.fromkeys(self['method']))}"
        return Printout(
            title,
            list(columns),
            rows,
            notes=[note] if "iterated" in columns else [],
            optional=("next order", "response", "σ/R"),
        )
