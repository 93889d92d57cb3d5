"""What is wrong with an option, in a user's words, and an example of what would be right."""

from collections.abc import Iterable

from pydantic_core import ErrorDetails

from jetcal.base.errors import suggest

_EXAMPLES = {
    **dict.fromkeys(("jets", "events"), "100000 or 1M"),
    **dict.fromkeys(("threads", "workers", "iterations", "leading"), "2"),
    **dict.fromkeys(("max_dr", "truth_isolation", "reco_isolation", "lepton_overlap"), "0.4"),
    **dict.fromkeys(("cut", "select_truth", "select_reco"), "'abseta < 2.5'"),
    **dict.fromkeys(("truth", "reco", "threshold_on", "keep"), "Jet_pt"),
    **dict.fromkeys(("truth_mass", "reco_mass"), "FatJet_mass"),
    **dict.fromkeys(("truth_eta", "reco_eta"), "Jet_eta"),
    **dict.fromkeys(("truth_phi", "reco_phi"), "Jet_phi"),
    **dict.fromkeys(("variable", "feature"), "tracks=Jet_nTracks"),
    **dict.fromkeys(("files", "friend"), "'qcd/*.root'"),
    "after": "out/calibration_median.json",
    "at": "rho=20",
    "axes": "truth,response",
    "bins": "30,50,80 or log:20:2000:12",
    "by": "abseta=0,1.3,2.5 or eta=lin:-5:5:20",
    "checkpoint_every": "30",
    "core_window": "1.5",
    "corrected_parameters": "5,15,10",
    "difference": "Herwig=herwig/calibration_median.json",
    "dr": "refdrjt",
    "estimator": "median,mode",
    "event": "event",
    "holdout": "0.3 or 30%",
    "label": "'CMS Simulation, 13.6 TeV, AK4 PUPPI'",
    "match_index": "Jet_genJetIdx",
    "model": "calorimeter",
    "name": "My_V1_MC_L2Relative_AK4PF",
    "points": "20,30,50",
    "reco_threshold": "15",
    "response_scale": "0.1",
    "scheduler": "tcp://127.0.0.1:8786",
    "seed": "1",
    "sigma": "7",
    "tolerance": "0.01 or 1%",
    "tree": "Events",
    "weight": "genWeight",
}
_LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
# By the first word of pydantic's name for the error.
_KINDS = {
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "bool": "true or false",
    "string": "a text",
    "path": "the name of a file",
    "list": "a list",
    "tuple": "a list",
    "dict": "a table of names and values",
    "model": "a table of names and values",
}


def _problem(details: ErrorDetails) -> str:
    kind = details["type"]
    context = details.get("ctx", {})
    if kind == "value_error":
        return str(context["error"])
    if kind == "string_too_short":
        return "is empty"
    if kind in ("too_short", "too_long"):
        limit = context.get("min_length", context.get("max_length"))
        return f"needs at {'least' if kind == 'too_short' else 'most'} {limit} value(s)"
    limits = [f"{words} {context[key]:g}" for key, words in _LIMITS.items() if key in context]
    wanted = limits[0] if limits else context.get("expected") or _KINDS.get(kind.partition("_")[0])
    value = details["input"]
    given = "a huge number" if isinstance(value, int) and abs(value) > 1e30 else f"{value!r:.60}"
    return f"must be {wanted}, not {given}" if wanted else f"cannot be {given}"


def describe_error(details: ErrorDetails, known: Iterable[str]) -> str:
    """`known` are the names of the options."""
    # The location also names the members of a union, which mean nothing to a user.
    parts = [part for part in details["loc"] if isinstance(part, str) and "[" not in part]
    key = ".".join(part for part in parts if part not in ("str", "float", "int"))
    if details["type"] == "extra_forbidden":
        return f"unknown key {key!r}{suggest(key, known)}"
    if details["type"] == "missing":
        return f"{key} is missing"
    problem = _problem(details)
    example = _EXAMPLES.get(key.partition(".")[0])
    if example and not any(words in problem for words in ("such as", "as in")):
        problem += f" (for example: {example})"
    return f"{key}: {problem}" if key else problem
