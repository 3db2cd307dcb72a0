"""Turn a Unicode formula into MathML, which browsers draw with no script and no download.

It changes only how the signs are set. A slash stays a slash, so no reading of precedence can make
the page say something other than the docstring.
"""

import html
import re
import unicodedata
from typing import NamedTuple

SUB = dict(zip("₀₁₂₃₄₅₆₇₈₉₊₋₍₎ₐₑₕᵢⱼₖₗₘₙₚᵣₛₜᵤᵥₓ", "0123456789+−()aehijklmnprstuvx", strict=True))
SUPER = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ᵀᴴⁱᵏⁿ", "0123456789+−⊤Hikn", strict=True))
OPENING, CLOSING = "([{⟨", ")]}⟩"
BINARY, RELATIONS = "+−±×·∘", "=≠≈<>≤≥⪯⪰≻∈∉↦←→"
FUNCTIONS = ("argmax", "argmin", "det", "exp", "log", "max", "min", "prox", "rank", "sup", "tr")
SHORT_NAMES = ("TV", "lb", "mu", "tr", "ub")  # any other two letters are a product, as in Ax
SIGNS = {"Σ": "∑", "Π": "∏", "·": "⋅"}
PLAIN = str.maketrans(SUB | SUPER | {"*": "∗"})

TOKEN = re.compile(
    rf"(?P<sub>[{''.join(SUB)}]+|(?<=ℓ)\d|(?<=[‖ℓ])∞)|(?P<sup>[{''.join(SUPER)}]+|\*)"
    r"|(?P<mark>[_^])(?:\{(?P<group>[^{}]*)\}|(?P<single>max|min|.))"
    r"|(?P<number>\d+(?:[.,]\d+)*(?:e-?\d+)?)"
    rf"|(?P<name>[A-Za-z]{{3,}}|[a-z]\d|{'|'.join(SHORT_NAMES)})"
    r"|(?P<space>\s+)|(?P<sign>.\N{COMBINING MACRON}?)"
)


class Atom(NamedTuple):
    """One sign, number or name as written and as MathML, with its scripts."""

    text: str
    markup: str
    sub: str = ""
    sup: str = ""

    def __str__(self) -> str:
        tag = "m" + "sub" * bool(self.sub) + "sup" * bool(self.sup)
        scripts = "".join(f"<mrow>{script}</mrow>" for script in (self.sub, self.sup) if script)
        return f"<{tag}>{self.markup}{scripts}</{tag}>" if scripts else self.markup

    @property
    def ends_operand(self) -> bool:
        return self.text not in f"{OPENING}{BINARY}{RELATIONS},:/ΣΠ"


THIN_SPACE = Atom(" ", '<mspace width="0.17em"></mspace>')


def sign(text: str, after_operand: bool) -> str:
    shown = html.escape(SIGNS.get(text, text))
    if text in "½¾":
        above, below = unicodedata.normalize("NFKD", text).split("\N{FRACTION SLASH}")
        return f"<mfrac><mn>{above}</mn><mn>{below}</mn></mfrac>"
    if len(text) == 2:
        return f'<mover accent="true"><mi>{text[0]}</mi><mo>¯</mo></mover>'
    if text in f"{RELATIONS},:" or (text in BINARY and after_operand):
        return f'<mo form="infix" stretchy="false">{shown}</mo>'
    if text in "ΣΠ":
        return f'<mo lspace="0" rspace="0.17em">{shown}</mo>'
    if text.isalpha():
        return f"<mi>{shown}</mi>"
    return f'<mo stretchy="false" lspace="0" rspace="0">{shown}</mo>'


def atoms(formula: str) -> list[Atom]:
    row, spaced = [], False
    for token in TOKEN.finditer(formula):
        text, kind = token[0], token.lastgroup
        if token["mark"]:
            text, kind = token["group"] or token["single"], "sub" if text[0] == "_" else "sup"
        if kind in ("sub", "sup"):
            base = row.pop() if row else Atom("", "<mrow></mrow>")
            script = "".join(map(str, atoms(text.translate(PLAIN))))
            row.append(base._replace(**{kind: getattr(base, kind) + script}))
        elif kind != "space":
            after_operand = bool(row) and row[-1].ends_operand
            if spaced and after_operand and text not in BINARY + RELATIONS:
                row.append(THIN_SPACE)
            tag = {"number": "mn", "name": "mi"}.get(kind)
            row.append(Atom(text, f"<{tag}>{text}</{tag}>" if tag else sign(text, after_operand)))
        spaced = kind == "space"
    return with_roots(row)


def with_roots(row: list[Atom]) -> list[Atom]:
    """Draw each root over the bracket, or the one letter or number, that follows it."""
    for at in reversed(range(len(row) - 1)):
        if row[at].text != "√":
            continue
        if row[at + 1].text == "(":
            end, level = at + 1, 1
            while level and end + 1 < len(row):
                end += 1
                level += (row[end].text == "(") - (row[end].text == ")")
            inside, last = row[at + 2 : end], row[end]
        elif row[at + 1].markup.startswith(("<mi>", "<mn>")):
            end, inside, last = at + 1, [row[at + 1]], Atom("", "")
        else:
            continue
        root = f"<msqrt>{''.join(map(str, inside))}</msqrt>"
        row[at : end + 1] = [last._replace(text="root", markup=root)]
    return row


def to_html(formula: str, before: str = "", after: str = "") -> str:
    """The formula, with the punctuation that must stay on its line.

    Browsers do not break MathML, so it comes in pieces, between which a line may break.
    """
    pieces, level, in_norm = [""], 0, False
    for atom in atoms(formula):
        pieces[-1] += str(atom)
        level += (atom.text in OPENING) - (atom.text in CLOSING)
        in_norm ^= atom.text in ("‖", "|")
        is_infix = atom.markup.startswith('<mo form="infix"')
        if is_infix and atom.text != "·" and level <= 1 and not in_norm:
            pieces.append("")
    pieces = [f"<math>{piece}</math>" for piece in pieces if piece]
    pieces[0] = html.escape(before) + pieces[0]
    pieces[-1] += html.escape(after)
    body = "<wbr>".join(f"<span>{piece}</span>" for piece in pieces)
    return f'<span class="math" title="{html.escape(" ".join(formula.split()))}">{body}</span>'
