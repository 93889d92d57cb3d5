"""An input as text: ``NAME[:TREE] [FACTOR] [xsec=X] [sumw=X] [sample=NAME] [entries=A:B]``.

A name that exists as it stands is never taken apart.
"""

import os
import re
from dataclasses import replace
from pathlib import Path

from jetcal.base.errors import JetcalError, suggest
from jetcal.base.files import exists
from jetcal.base.urls import is_url
from jetcal.config.input_files import InputFile, Normalisation, positive_number

MAX_NAME_LENGTH = 10_000

_ROOT_WITH_TREE = re.compile(r"(.+\.root(?:\.\d+)?):([^:]+)", re.IGNORECASE)
# TChain's older form, and uproot's with a query before the tree.
_ROOT_THEN_SLASH = re.compile(r"(.+\.root(?:\.\d+)?)/([^?*]+)", re.IGNORECASE)
_QUERY_WITH_TREE = re.compile(r"(.+\.root(?:\.\d+)?\?.*):([A-Za-z_][\w/]*(?:;\d+)?)")
_QUOTED = re.compile(r"""(["'])(.+?)\1(?:[\s,;]+(\S.*))?""")
_WITH_FACTOR = re.compile(r"(.*?[^\s,;])[\s,;]+([-+]?(?:\.?\d[\d.,eE+-]*|nan|inf))", re.IGNORECASE)
_LAST_KEY = re.compile(r"(?<![\s,;])(?:[,;]?\s[\s,;]*)([A-Za-z_-]+) ?= ?([^\s/=]+)\s*$")
_KEYS = ("xsec", "sumw", "sample", "entries")
_OTHER_SPELLINGS = {"xs": "xsec", "cross_section": "xsec", "crosssection": "xsec"}


def local_path(text: str, base: Path) -> Path:
    """~ and $NAME are expanded as TChain does, unless a file has that very name."""
    if exists(base / text):
        return (base / text).absolute()
    return (base / os.path.expandvars(os.path.expanduser(text))).absolute()  # noqa: PTH111


def _split_keys(text: str, base: Path) -> tuple[str, dict[str, str]]:
    keys: dict[str, str] = {}
    while "=" in text and not exists(local_path(text, base)) and (found := _LAST_KEY.search(text)):
        key = found[1].lower().replace("-", "_")
        key = _OTHER_SPELLINGS.get(key, key)
        if key not in _KEYS:
            raise JetcalError(f"{key!r} is not one of {', '.join(_KEYS)}{suggest(key, _KEYS)}")
        if key in keys:
            raise JetcalError(f"{key} is given twice")
        text = text[: found.start()]
        keys[key] = found[2]
    return text, keys


def _split_factor(text: str, base: Path) -> tuple[str, float]:
    if exists(local_path(text, base)):
        return text, 1.0
    if quoted := _QUOTED.fullmatch(text):
        name = quoted[2]
        number = quoted[3] or "1"
    elif plain := _WITH_FACTOR.fullmatch(text):
        name = plain[1]
        number = plain[2]
        if re.search(r"(:(?!//)|#|\.root/)[^;:]+;\d+$", text):  # That is a tree's cycle.
            return text, 1.0
    else:
        return text, 1.0
    return name, positive_number(number, f"the factor for {name}")


def _split_tree(text: str, base: Path) -> tuple[str, str | None]:
    if exists(local_path(text, base)):
        return text, None
    name, mark, tree = text.rpartition("#")
    if mark and tree and "?" in name:
        return name.removesuffix("?"), tree
    for pattern in (_ROOT_WITH_TREE, _QUERY_WITH_TREE):
        if (named := pattern.fullmatch(text)) and "::" not in text[named.end(1) :]:
            return named[1], named[2]
    named = _ROOT_THEN_SLASH.fullmatch(text)
    if named and "." not in named[2] and not os.path.isdir(local_path(named[1], base)):  # noqa: PTH112
        return named[1], named[2]
    name, _, tree = text.rpartition(":")
    is_file = exists(local_path(name.removeprefix("@"), base)) or re.search(r"[*?{[]", name)
    if name and tree and not is_url(text) and is_file and "." not in tree:
        return name, tree
    return text, None


def _with_keys(item: InputFile, keys: dict[str, str]) -> InputFile:
    if "entries" in keys:
        ends = re.fullmatch(r"(\d{1,18}):(\d{1,18})", keys["entries"])
        if not ends or int(ends[1]) > int(ends[2]):
            raise JetcalError(f"entries must be a range like 0:1000, got {keys['entries']!r:.60}")
        item = replace(item, entries=(int(ends[1]), int(ends[2])))
    if "xsec" not in keys:
        if {"sumw", "sample"} & set(keys):
            raise JetcalError("sumw and sample need a cross section, as in xsec=1.2e3")
        return item
    total = positive_number(keys["sumw"], "sumw") if "sumw" in keys else None
    normalisation = Normalisation(
        positive_number(keys["xsec"], "xsec"), keys.get("sample", ""), total
    )
    return replace(item, normalisation=normalisation)


def parse_specification(text: str, base: Path) -> InputFile:
    """Its address is still as it was typed, and may be a pattern, a directory or a list."""
    if not text.strip():
        raise JetcalError("a file name is empty")
    if len(text) > MAX_NAME_LENGTH or "\0" in text:
        raise JetcalError(f"{text[:40]!r}... is not the name of a file")
    text = re.sub(r"^file:(//(localhost)?(?=/)|//)?", "", text) if not exists(base / text) else text
    text, keys = _split_keys(text, base)
    text, factor = _split_factor(text, base)
    return _with_keys(InputFile(*_split_tree(text, base), factor), keys)
