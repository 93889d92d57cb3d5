"""What each axis of a user's histogram holds, read from its title.

A title is reduced to a formula in R and T, for the reco and the truth value, and looked up. One
that says something else is refused, since its values alone may well look like a response.
"""

import re

_ROLES = {
    "T": "truth",
    "R": "reco",
    "R/T": "response",
    "R/T-1": "response-1",
    "(R-T)/T": "response-1",
    "1-R/T": "1-response",
    "(T-R)/T": "1-response",
}
_TRUTH = re.compile(r"gen|tru[et]|ptcl|\b(pt)?(ref|part(icle|on)?|mc)(pt)?\b|reference")
_RECO = re.compile(r"\b(pt)?(rec|raw|det|meas|(un)?corr|(un)?calib)|reco")
_RESPONSE = re.compile(r"resp|rsp|ratio\b|^r$|\bjes\b|^(jet )?(energy )?scale$")
_ETA = re.compile(r"(?<![hbz])eta|η|pseudorap")
_VALUE = re.compile(r"\b(p ?t?|e ?t?|m|energy|mass|momentum|jet ?pt)\b")
_OTHER_QUANTITY = re.compile(
    r"phi|φ|ϕ|theta|delta|δ|rho|ρ|\b(n|npv|mu|ln|log\w*|lg|sqrt|d ?r|area|rapidity|flavou?r)\b"
    r"|pileup|centrality|number|multiplicity|resolution|sigma|diff|minus|inv|percent|[%*+]"
)
_NO_TITLE = re.compile(r"([xyz]? ?(axis)? ?\d*)")
_UNIT = re.compile(r"[\[(/]?\s*\b([mgt]ev)\b(\s*/\s*c(\s*2)?)?\s*[\])]?")
_TYPESETTING = re.compile(r"[#\\](math\w+|text\w*|it|bf|rm|left|right|font\[\d+\]|[,;! ])")
_BRACED = r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*)\}"

UNCLEAR = "?"


def _plain(title: str) -> str:
    """Lower-case words and operators, without LaTeX or ROOT's version of it."""
    text = _TYPESETTING.sub("", re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{2})", " ", title[:500]).lower())
    text = re.sub(rf"[#\\][dt]?frac{_BRACED}{_BRACED}", r"(\1)/(\2)", text)
    text = re.sub(r"[_^{}$#\\,.~]", " ", text.replace("−", "-").replace("–", "-"))
    text = re.sub(r"(?<=\w)-(?=jet|level|k *t|scale)", " ", text)
    return " ".join(text.replace(" over ", "/").split())


def _symbol(words: str) -> str:
    """T, R, a number, V for a value of neither side, S for the response, or nothing."""
    words = words.strip()
    if re.fullmatch(r"[\d ]+", words):
        return words.removesuffix(" 0")  # As in 1.0, which has lost its point.
    if _RESPONSE.search(words) and not (_TRUTH.search(words) and _RECO.search(words)):
        return "S"
    is_truth = _TRUTH.search(words) is not None
    is_reco = _RECO.search(words) is not None
    if is_truth or is_reco:
        return UNCLEAR if is_truth and is_reco else "T" if is_truth else "R"
    return "V" if _VALUE.search(words) else ""


def _formula(text: str) -> str:
    """``response (pt det - pt part) / pt part`` becomes ``(R-T)/T``."""
    text = re.split(r"[=:≡]", text)[-1] if "/" in re.split(r"[=:≡]", text)[-1] else text
    text = re.sub(r"\(([^()/-]*)\)", r" \1 ", text)  # Brackets with no operator, as in pt(gen).
    if "/" in text and _TRUTH.search(text):  # The formula counts, and not what it is called.
        text = _RESPONSE.sub("", text)
    formula = "".join(
        part if part in tuple("()/-") else _symbol(part) for part in re.split(r"([()/-])", text)
    )
    formula = re.sub(r"^V(?=\()", "", formula)
    if "T" in formula:
        formula = formula.replace("V", "R")
    formula = re.sub(r"\(R/T\)|S", "R/T", formula.replace("/S", UNCLEAR))
    return formula if formula in _ROLES else re.sub(r"^\((.*)\)$", r"\1", formula)


def role_in_title(title: str) -> str | None:
    """None if the title leaves it open, as "x" or "pT" does."""
    text = _UNIT.sub(" ", _plain(title)).strip()
    if _OTHER_QUANTITY.search(text):
        return UNCLEAR
    if _ETA.search(text):
        if re.search("[-/]", text) or _RESPONSE.search(text):
            return UNCLEAR
        return "abseta" if re.search(r"abs|\||vert", text) else "eta"
    formula = _formula(text)
    if formula == "V" or _NO_TITLE.fullmatch(text):
        return None
    return _ROLES.get(formula, UNCLEAR)


def unit_in_title(title: str) -> str | None:
    found = _UNIT.search(_plain(title))
    return found and f"{found[1][0].upper()}eV"
