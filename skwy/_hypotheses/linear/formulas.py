"""A formula in place of a column's name is not read, but answered with the line to write."""

import re
from itertools import combinations

from skwy._data.sample import Sample
from skwy._hypotheses.linear.terms import parse_terms
from skwy._utils.checks import as_names
from skwy._utils.typing import Names

#: How patsy and formulaic mark a category, and quote a name.
_WRAPPED = re.compile(r"""\bC\(\s*(\w+)[^+*|~]*\)|\bQ\(['"]([^'"]*)['"]\)|`([^`]*)`""")
_NO_INTERCEPT = re.compile(r"-\s*1\s*(?=[+|]|$)|(?<![^+])\s*0\s*(?=[+|]|$)")
#: a*b*c*... has 2^n - 1 terms, and beyond this many factors they would not fit in a message.
_MOST_CROSSED = 4


def refuse_formulas(sample: Sample, **roles: Names) -> None:
    """`roles` are the parameters that take terms."""
    for role, names in roles.items():
        for text in as_names(names):
            if not re.search(r"[~+*]|\bC\(", text):
                continue
            if all(name in sample for name in parse_terms(sample, [text])[0]):
                continue
            advice = _advice(sample, role, text)
            if advice:
                raise ValueError(f"{role} takes names of columns, not a formula. {advice}")


def _advice(sample: Sample, role: str, text: str) -> str | None:
    """None if the text is more likely a misspelt name than a formula."""
    bare = _WRAPPED.sub(lambda match: match[match.lastindex or 0], text)
    left, _, right = bare.partition("~") if "~" in bare else ("", "", bare)
    right, n_removals = _NO_INTERCEPT.subn("", right)
    if "~" in right:
        return (
            "For instruments, write IVRegression(regressors, instruments, outcomes, controls=..., "
            "absorb=...), each with a name or a list of names."
        )
    right, _, effects = right.partition("|")
    outcomes, terms, absorbed = _terms(left), _terms(right), _terms(effects.replace("^", ":"))
    columns = [name for term in parse_terms(sample, outcomes + terms + absorbed) for name in term]
    unknown = [name for name in columns if name not in sample]
    if "~" not in text and len(unknown) == len(columns):
        return None
    if not outcomes:
        advice = f"Write {role}={terms!r}."
    elif not terms:
        advice = f"Write Mean({_shown(outcomes)})."
    else:
        arguments = [repr(terms[0]), _shown(outcomes)]
        arguments += [f"controls={_shown(terms[1:])}"] if terms[1:] else []
        arguments += [f"absorb={_shown(absorbed)}"] if absorbed else []
        arguments += ["fit_intercept=False"] if n_removals else []
        advice = f"Write Regression({', '.join(arguments)}), which tests its first argument."
    if re.search(r"\bC\(", text):
        advice += " In place of C(), convert the column with .astype('category')."
    if unknown:
        advice += f" First make a column of {unknown[0]!r}."
    return advice


def _terms(side: str) -> list[str]:
    """The terms of one side of a formula, with a*b written out as a, b and a:b."""
    terms: list[str] = []
    for summand in filter(None, map(str.strip, side.split("+"))):
        factors = [factor.strip() for factor in summand.split("*")]
        if "(" in summand or len(factors) > _MOST_CROSSED or not all(factors):
            factors = [summand]
        for size in range(1, len(factors) + 1):
            terms += map(":".join, combinations(factors, size))
    return [term for term in dict.fromkeys(terms) if term != "1"]


def _shown(names: list[str]) -> str:
    return repr(names[0] if len(names) == 1 else names)
