"""Find the formulas in a sentence.

Docstrings and pages write mathematics in plain Unicode, with no marks around it, so that it reads
well in `help()` and on a git host. A formula starts from a word that can only be mathematics, and
takes in the operators beside it, their operands, and the rest of its brackets. What these rules
miss stays as it was written.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from fomdocs.mathml import BINARY, CLOSING, FUNCTIONS, OPENING, RELATIONS, SUB, SUPER

WORD = re.compile(r"(?P<text>\S+?)(?P<tail>(?:'s|-[a-z]{3,})?[.,;:?]*)(?=\s|$)")
MATHEMATICAL = re.compile(
    rf"[α-ωΓ-Ωℓ‖|√∇∂⟨⟩{{}}·½∞′{''.join(SUB)}]"
    rf"|[A-Za-z)][{''.join(SUPER)}]|^−[A-Za-z]"
    r"|(?<![\w.])[A-Za-z]\(|[A-Z]\*|\w\([a-z]\)"  # f(x), F*, project(x)
    r"|^\(?(\w|\d+|d[a-z])[/×]\(?\d*d?[A-Za-z]\)?$"  # 1/k, m×n, dx/db
    r"|^\(*([b-zB-HJ-Z]|[A-Z][uwxyz](?<![BM]y)|[a-z]\d|[lu]b)\)*$"  # x, Ax, x0
    rf"|^(?:{'|'.join(FUNCTIONS)})(\(|_.$)"
)
NUMBER = re.compile(r"[(−]*([\d.]+|…|[aAI])\)*(/\S+)?")
OPERATORS = {*BINARY, *RELATIONS}
NEVER_OPERANDS = {"and", "be", "by", "for", "if", "is", "of", "or", "the", "to", "with"}
VERBS = {"has", "is", "may", "must"}  # after which "a" and "A" are no articles


class Word(NamedTuple):
    """A word, its place, and the punctuation or suffix after it."""

    text: str
    tail: str
    start: int
    end: int


def depth(text: str) -> int:
    return sum(map(text.count, OPENING)) - sum(map(text.count, CLOSING))


def is_mathematical(before: Word, word: Word, after: Word) -> bool:
    if word.text in ("a", "A"):
        is_inside = before.text[-1:].isalnum() and not before.tail.endswith((".", ":", "?"))
        is_inside |= before.tail in (",", ";")
        return after.text in VERBS or (word.text == "A" and is_inside)
    is_unit = word.text.strip(")") == "s" and before.text[-1:].isdigit() and not before.tail
    return bool(MATHEMATICAL.search(word.text)) and not is_unit


def binds(left: Word, right: Word) -> bool:
    """Whether two words are parts of one formula if either is."""
    if left.tail or {left.text, right.text} & NEVER_OPERANDS:
        return False
    if left.text in OPERATORS or right.text in OPERATORS:
        return True
    takes_argument = re.split(r"[^a-z]", left.text)[-1] in FUNCTIONS
    return takes_argument and bool(
        MATHEMATICAL.search(right.text) or NUMBER.fullmatch(right.text) or right.text in FUNCTIONS
    )


def balanced(text: str, start: int, end: int) -> Iterator[tuple[int, int]]:
    """A span without the brackets at its ends that belong to the sentence."""
    while depth(text[start:end]) > 0 and text[start] == "(":
        start += 1
    while depth(text[start:end]) < 0 and text[end - 1] == ")":
        end -= 1
    if depth(text[start:end]) == 0:
        yield start, end


def spans(text: str) -> Iterator[tuple[int, int]]:
    """Where each formula starts and ends."""
    words = [Word(m["text"], m["tail"], *m.span("text")) for m in WORD.finditer(text)]
    edge = Word("", "", 0, 0)
    sure = list(map(is_mathematical, [edge, *words], words, [*words[1:], edge]))
    first = 0
    for last, word in enumerate(words):
        if last + 1 < len(words):
            after, so_far = words[last + 1], text[words[first].start : word.end]
            is_open = depth(so_far) > 0 and word.tail in ("", ",", ":")
            is_sure = any(sure[first : last + 1]) or bool(NUMBER.fullmatch(word.text))
            if (
                binds(word, after)
                or (sure[last] and (sure[last + 1] or after.text in FUNCTIONS) and not word.tail)
                or (is_open and is_sure and (sure[last + 1] or NUMBER.fullmatch(after.text)))
                or (is_open and is_sure and so_far[0] != "(")
            ):
                continue
        if any(sure[first : last + 1]):
            yield from balanced(text, words[first].start, word.end)
        first = last + 1
