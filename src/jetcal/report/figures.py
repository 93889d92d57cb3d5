"""Which figures a report has, in the order in which a reviewer asks for them."""

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from jetcal.report.plots import (
    calibration,
    cells,
    curves,
    features,
    measured,
    overview,
    samples,
    shapes,
    tails,
)
from jetcal.report.table_rows import chain_in, regions_by_size
from jetcal.report.typical_curves import eta_points
from jetcal.study.closure_table import usable_rows
from jetcal.study.result import Study

Named = Iterator[tuple[str, Callable[..., Figure]]]
"""Each name with the function that draws it, given the study."""

DISTRIBUTIONS = "Distributions"


def _regions(study: Study) -> list[tuple[int, str]]:
    """Of many regions, a full one and a sparse one, each with the end of its figures' names."""
    ranked = regions_by_size(study.closure)
    shown = dict.fromkeys([ranked[0], ranked[3 * len(ranked) // 4]])
    return [(region, "" if region == ranked[0] else f"_region_{region}") for region in shown]


def _estimators(study: Study) -> list[tuple[str, str]]:
    return [
        (name, f"_{name}" if len(study.calibrations) > 1 else "") for name in study.calibrations
    ]


def _closure(study: Study) -> Named:
    for name, suffix in _estimators(study):
        if study.inputs:
            yield (
                f"closure_against_pt{suffix}",
                partial(features.closure_against, variable=features.TRUTH, estimator=name),
            )
        if study._histograms.binning.regions.count > 1:
            yield f"closure_map_{name}", partial(overview.closure_map, estimator=name)
        for variable in features.plotted_variables(study):
            safe = re.sub(r"\W", "_", variable) + "_feature" * (variable == features.TRUTH)
            yield (
                f"closure_against_{safe}{suffix}",
                partial(features.closure_against, variable=variable, estimator=name),
            )
        for quantity, variable in cells.mass_panels(study, name):
            safe = re.sub(r"\W", "_", variable).lower()
            yield (
                f"closure_of_{quantity}_against_{safe}{suffix}",
                partial(cells.mass_closure, quantity=quantity, variable=variable, estimator=name),
            )
        if name in study.eta_closure["estimator"][usable_rows(study.eta_closure)].tolist():
            yield f"closure_of_eta{suffix}", partial(cells.eta_closure, estimator=name)
        if samples.flavour_series(study, name):
            yield f"flavours{suffix}", partial(samples.flavours, estimator=name)
        if samples.stored_series(study, name):
            yield f"stored_correction{suffix}", partial(samples.stored_correction, estimator=name)
    for region, suffix in _regions(study):
        yield f"closure{suffix}", partial(measured.closure, region=region)


def _correction(study: Study) -> Named:
    """A toy's is that of its model, so only its fit is shown."""
    for name, suffix in _estimators(study) if study.inputs else ():
        chain = chain_in(study, name)
        yield f"correction{suffix}", partial(calibration.correction, estimator=name)
        if len(eta_points(chain)):
            yield (
                f"correction_against_eta{suffix}",
                partial(calibration.correction, against="eta", estimator=name),
            )
            yield (
                f"response_against_eta{suffix}",
                partial(calibration.response_against_eta, estimator=name),
            )
        if calibration.offset_step(chain):
            yield f"offset{suffix}", partial(calibration.offset, estimator=name)
    if chain_in(study).last.regions.as_dict() != study._histograms.binning.regions.as_dict():
        yield "response", curves.response
        return
    for region, suffix in _regions(study):
        yield f"response{suffix}", partial(curves.response, region=region)


def _precision(study: Study) -> Named:
    for name, suffix in _estimators(study):
        if chain_in(study, name).earlier and len(study.steps):
            yield f"steps{suffix}", partial(features.steps, estimator=name)
    for region, suffix in _regions(study):
        yield f"resolution{suffix}", partial(measured.resolution, region=region)
    yield "tails", tails.tails
    for name, suffix in _estimators(study) if study.inputs else ():
        yield f"uncertainty{suffix}", partial(calibration.uncertainty, estimator=name)
    if np.isfinite(study.closure["efficiency"]).any():
        yield "efficiency", measured.efficiency


def _distributions(study: Study) -> Named:
    """The estimators share their jets, so one is enough on a log scale."""
    for name in study.calibrations:
        yield f"distributions_{name}", partial(shapes.distributions, estimator=name)
    yield "distributions_log", partial(shapes.distributions, log=True)


def figures_by_heading(study: Study) -> dict[str, dict[str, Callable[..., Figure]]]:
    return {
        "Does it close?": dict(_closure(study)),
        "What is the correction?": dict(_correction(study)),
        "How precise is it?": dict(_precision(study)),
        DISTRIBUTIONS: dict(_distributions(study)),
    }
