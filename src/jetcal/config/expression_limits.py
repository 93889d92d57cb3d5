"""Limits on the text of an expression, checked before any file is opened."""

import re
from itertools import accumulate

MAX_LENGTH = 1000
MAX_BRACKETS = 20
MAX_OPERATORS = 100


def check_limits(text: str) -> str:
    """Return the trimmed text, or raise ValueError if it is empty or past a limit."""
    text = text.strip().replace("\u2212", "-")
    if not text:
        raise ValueError("the expression is empty")
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}")
    if max(accumulate((sign in "([") - (sign in ")]") for sign in text)) > MAX_BRACKETS:
        raise ValueError(f"the expression nests brackets deeper than the limit of {MAX_BRACKETS}")
    operators = re.findall(r"&&|\|\||\*\*|//|[<>=!]=|[-+*/%<>&|~!]|\b(?:and|or|not)\b", text)
    if len(operators) > MAX_OPERATORS:
        raise ValueError(
            f"the expression has {len(operators)} operators; the limit is {MAX_OPERATORS}"
        )
    return text
