"""Expressions in a model's terms, such as ``a - 4*b``. They are parsed, never run as Python."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from skwy._kernels.contrasts import Contrast, Step
from skwy._utils.checks import as_names, suggestion
from skwy._utils.typing import Names

MAX_LENGTH = 10_000
MAX_DEPTH = 100

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SYMBOL = re.compile(r"\*\*|==|[-+*/^()=]")
_QUOTED = re.compile(r"`([^`]*)`")
_WORD = re.compile(r"[^-+*/^()=]+")

_FUNCTIONS = ("exp", "log", "sqrt")


def parse(contrasts: Names, terms: Sequence[str], zeros: Sequence[str] = ()) -> list[Contrast]:
    """`zeros` are the names of base levels, which stand for 0."""
    if not as_names(contrasts):
        raise ValueError("There is nothing to test: name at least one term or contrast.")
    return [parse_one(text, terms, zeros) for text in as_names(contrasts)]


def parse_one(text: str, terms: Sequence[str], zeros: Sequence[str] = ()) -> Contrast:
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"A contrast has {len(text):,} characters, over the limit of {MAX_LENGTH:,}."
        )
    contrast = Contrast(text, _Parser(text, terms, zeros).program())
    if not contrast.terms:
        hint = " A base level stands for 0: choose another with reference=." if zeros else ""
        raise ValueError(f"The contrast {text[:80]!r} names no term, so it tests nothing.{hint}")
    return contrast


class _Parser:
    """Recursive descent, with Python's precedence. ``a = b`` means ``a - b``."""

    def __init__(self, text: str, terms: Sequence[str], zeros: Sequence[str]) -> None:
        self.text, self.terms, self.zeros = text, list(terms), list(zeros)
        self.tokens: list[Step] = [*self._tokenize(), ("end", None)][::-1]
        self.steps: list[Step] = []

    def program(self) -> tuple[Step, ...]:
        self._sum(0)
        if self._accept("=", "=="):
            self._sum(0)
            self.steps.append(("-", 2))
        self._expect("end", "an operator")
        return tuple(self.steps)

    def _sum(self, depth: int) -> None:
        self._product(depth)
        while operator := self._accept("+", "-"):
            self._product(depth)
            self.steps.append((operator, 2))

    def _product(self, depth: int) -> None:
        self._factor(depth)
        while operator := self._accept("*", "/"):
            self._factor(depth)
            self.steps.append((operator, 2))

    def _factor(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(f"it is nested over the limit of {MAX_DEPTH} levels deep.")
        if sign := self._accept("+", "-"):
            self._factor(depth + 1)
            if sign == "-":
                self.steps.append(("neg", 1))
            return
        self._atom(depth)
        if self._accept("^", "**"):
            self._factor(depth + 1)
            self.steps.append(("^", 2))

    def _atom(self, depth: int) -> None:
        if self._next_kind in ("term", "number"):
            self.steps.append(self.tokens.pop())
            return
        function = self._accept(*_FUNCTIONS)
        self._expect("(", "a term, a number or '('")
        self._sum(depth + 1)
        self._expect(")", "an operator or ')'")
        if function:
            self.steps.append((function, 1))

    @property
    def _next_kind(self) -> str:
        kind, _ = self.tokens[-1]
        return kind

    def _accept(self, *kinds: str) -> str | None:
        return self.tokens.pop()[0] if self._next_kind in kinds else None

    def _expect(self, kind: str, wanted: str) -> None:
        if not self._accept(kind):
            found = self._next_kind
            found = {"end": "the end", "term": "a term", "number": "a number"}.get(found, found)
            raise self._error(f"expected {wanted}, but found {found}.")

    def _tokenize(self) -> Iterator[Step]:
        longest_first = sorted(filter(None, self.terms + self.zeros), key=len, reverse=True)
        names = re.compile("|".join(re.escape(t) + r"(?![\w.])" for t in longest_first) or "(?!)")
        rest = self.text.strip()
        while rest:
            token, match = self._next_token(rest, names)
            yield token
            rest = rest[match.end() :].lstrip()

    def _next_token(self, rest: str, names: re.Pattern) -> tuple[Step, re.Match]:
        if match := _QUOTED.match(rest):
            return self._term(match[1]), match
        if match := re.match(rf"({'|'.join(_FUNCTIONS)})(?=\s*\()", rest):
            name = names.match(rest)
            if not name or name.end() <= match.end():
                return (match[0], None), match
        if match := names.match(rest):
            if _NUMBER.fullmatch(match[0]):
                raise self._error(
                    f"{match[0]} is both a number and a term. Write `{match[0]}` in backticks for "
                    "the term, or give the number another decimal."
                )
            return self._term(match[0]), match
        if match := _NUMBER.match(rest):
            return ("number", np.float64(match[0])), match
        if match := _SYMBOL.match(rest):
            return (match[0], None), match
        match = _WORD.match(rest)
        assert match  # a word is anything that is not a symbol
        return self._term(match[0].strip()), match

    def _term(self, name: str) -> Step:
        if name in self.zeros:
            return ("number", np.float64(0))
        if name not in self.terms:
            hint = suggestion(name[:80], self.terms + self.zeros)
            raise self._error(f"{name[:80]!r} is not one of the tested terms. {hint}")
        return ("term", self.terms.index(name))

    def _error(self, problem: str) -> ValueError:
        return ValueError(f"Cannot read the contrast {self.text[:80]!r}: {problem}")
