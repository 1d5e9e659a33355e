"""Expressions in a model's terms, such as ``a - 4*b``. They are parsed, never run as Python."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skwy._utils.checks import suggestion

MAX_LENGTH = 10_000
MAX_DEPTH = 100

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SYMBOL = re.compile(r"\*\*|==|[-+*/^()=]")
_QUOTED = re.compile(r"`([^`]*)`")
_WORD = re.compile(r"[^-+*/^()=]+")

# An operation gives its value and its partial derivatives.
_OPERATIONS: dict[str, Callable[..., tuple]] = {
    "+": lambda a, b: (a + b, 1.0, 1.0),
    "-": lambda a, b: (a - b, 1.0, -1.0),
    "*": lambda a, b: (a * b, b, a),
    "/": lambda a, b: (a / b, 1 / b, -a / b**2),
    "^": lambda a, b: (a**b, b * a ** (b - 1), a**b * np.log(a)),
    "neg": lambda a: (-a, -1.0),
    "exp": lambda a: (np.exp(a), np.exp(a)),
    "log": lambda a: (np.log(a), 1 / a),
    "sqrt": lambda a: (np.sqrt(a), 0.5 / np.sqrt(a)),
}
_FUNCTIONS = ("exp", "log", "sqrt")


class _Step(NamedTuple):
    kind: str  # "term", "number", or an operation or symbol
    value: Any = None  # the term's position, the number, or how many operands


@dataclass(frozen=True)
class Contrast:
    text: str
    program: tuple[_Step, ...]  # in postfix order

    @classmethod
    def of_term(cls, name: str, position: int) -> "Contrast":
        return cls(name, (_Step("term", position),))

    @property
    def terms(self) -> list[int]:
        return sorted({step.value for step in self.program if step.kind == "term"})

    @property
    def is_linear(self) -> bool:
        degrees: list[int] = []  # 0 for a constant, 1 for linear, more for anything else
        for kind, value in self.program:
            if kind in ("term", "number"):
                degrees.append(int(kind == "term"))
                continue
            operands, degrees[-value:] = degrees[-value:], []
            if kind in ("+", "-", "neg"):
                degrees.append(max(operands))
            elif kind == "*" or (kind == "/" and not operands[1]):
                degrees.append(sum(operands))
            else:
                degrees.append(2 * any(operands))
        return degrees[0] <= 1

    def __call__(self, coefficients: Any) -> tuple[Any, dict[int, Any]]:
        """The value, and its derivative by each term. `coefficients[i]` may be an array."""
        stack: list[tuple[Any, dict[int, Any]]] = []
        for kind, value in self.program:
            if kind == "term":
                stack.append((coefficients[value], {value: 1.0}))
            elif kind == "number":
                stack.append((value, {}))
            else:
                stack[-value:] = [_apply(kind, stack[-value:])]
        return stack[0]


def parse(text: str, terms: Sequence[str]) -> Contrast:
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"A contrast has {len(text):,} characters, over the limit of {MAX_LENGTH:,}."
        )
    contrast = Contrast(text, _Parser(text, terms).program())
    if not contrast.terms:
        raise ValueError(f"The contrast {text[:80]!r} names no term, so it tests nothing.")
    return contrast


def _apply(operation: str, operands: list[tuple[Any, dict]]) -> tuple[Any, dict[int, Any]]:
    with np.errstate(all="ignore"):
        value, *partials = _OPERATIONS[operation](*(operand[0] for operand in operands))
        gradient: dict[int, Any] = {}
        for partial, (_, inner) in zip(partials, operands, strict=True):
            for term, slope in inner.items():
                gradient[term] = gradient.get(term, 0.0) + partial * slope
    return value, gradient


class _Parser:
    """Recursive descent, with Python's precedence. ``a = b`` means ``a - b``."""

    def __init__(self, text: str, terms: Sequence[str]) -> None:
        self.text, self.terms = text, list(terms)
        self.tokens = [*self._tokenize(), _Step("end")][::-1]
        self.steps: list[_Step] = []

    def program(self) -> tuple[_Step, ...]:
        self._sum(0)
        if self._accept("=", "=="):
            self._sum(0)
            self.steps.append(_Step("-", 2))
        self._expect("end", "an operator")
        return tuple(self.steps)

    def _sum(self, depth: int) -> None:
        self._product(depth)
        while operator := self._accept("+", "-"):
            self._product(depth)
            self.steps.append(_Step(operator, 2))

    def _product(self, depth: int) -> None:
        self._factor(depth)
        while operator := self._accept("*", "/"):
            self._factor(depth)
            self.steps.append(_Step(operator, 2))

    def _factor(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(f"it is nested over the limit of {MAX_DEPTH} levels deep.")
        if sign := self._accept("+", "-"):
            self._factor(depth + 1)
            self.steps += [_Step("neg", 1)] * (sign == "-")
            return
        self._atom(depth)
        if self._accept("^", "**"):
            self._factor(depth + 1)
            self.steps.append(_Step("^", 2))

    def _atom(self, depth: int) -> None:
        if self.tokens[-1].kind in ("term", "number"):
            self.steps.append(self.tokens.pop())
            return
        function = self._accept(*_FUNCTIONS)
        self._expect("(", "a term, a number or '('")
        self._sum(depth + 1)
        self._expect(")", "an operator or ')'")
        if function:
            self.steps.append(_Step(function, 1))

    def _accept(self, *kinds: str) -> str | None:
        return self.tokens.pop().kind if self.tokens[-1].kind in kinds else None

    def _expect(self, kind: str, wanted: str) -> None:
        if not self._accept(kind):
            found = self.tokens[-1].kind
            found = {"end": "the end", "term": "a term", "number": "a number"}.get(found, found)
            raise self._error(f"expected {wanted}, but found {found}.")

    def _tokenize(self) -> Iterator[_Step]:
        longest_first = sorted(filter(None, self.terms), key=len, reverse=True)
        names = re.compile("|".join(re.escape(t) + r"(?![\w.])" for t in longest_first) or "(?!)")
        rest = self.text.strip()
        while rest:
            token, match = self._next_token(rest, names)
            yield token
            rest = rest[match.end() :].lstrip()

    def _next_token(self, rest: str, names: re.Pattern) -> tuple[_Step, re.Match]:
        if match := _QUOTED.match(rest):
            return self._term(match[1]), match
        if match := re.match(rf"({'|'.join(_FUNCTIONS)})(?=\s*\()", rest):
            name = names.match(rest)
            if not name or name.end() <= match.end():
                return _Step(match[0]), match
        if match := names.match(rest):
            if _NUMBER.fullmatch(match[0]):
                raise self._error(
                    f"{match[0]} is both a number and a term. Write `{match[0]}` in backticks for "
                    "the term, or give the number another decimal."
                )
            return self._term(match[0]), match
        if match := _NUMBER.match(rest):
            return _Step("number", np.float64(match[0])), match
        if match := _SYMBOL.match(rest):
            return _Step(match[0]), match
        match = _WORD.match(rest)
        assert match  # a word is anything that is not a symbol
        return self._term(match[0].strip()), match

    def _term(self, name: str) -> _Step:
        if name not in self.terms:
            hint = suggestion(name[:80], self.terms)
            raise self._error(f"{name[:80]!r} is not one of the tested terms. {hint}")
        return _Step("term", self.terms.index(name))

    def _error(self, problem: str) -> ValueError:
        return ValueError(f"Cannot read the contrast {self.text[:80]!r}: {problem}")
