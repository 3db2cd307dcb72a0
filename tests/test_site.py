"""The parts of the site's build whose faults would raise no warning in Sphinx."""

import re
from xml.etree import ElementTree

import pytest

from fomdocs import formulas, mathml, runs


@pytest.mark.parametrize(
    "marked",
    [
        "The projection onto «{⟨a, x⟩ ≤ b, lower ≤ x ≤ upper}», or with «tr X ≤ radius».",
        "A «q»-quantile of «Ax» (row «i»). «A» must be 2-D, and «a» is a number.",
        " – A matrix, with «‖x‖», «A» and «b». A vector.",
        "«−Σ log xᵢ», with «0·log 0 = 0», falls as «O(1/k²)» in «f»'s domain.",
        "«(x, α) ↦ argmin_u α·f(u)», with «AA* = cI», or «≤ r»",
        "A max_iter of 1,024 takes 3.5 s, or 4.8× jaxopt's, on 80×100. By Moré (2002).",
    ],
)
def test_the_formulas_of_a_sentence(marked):
    text = re.sub("[«»]", "", marked)
    assert [text[a:b] for a, b in formulas.spans(text)] == re.findall("«(.*?)»", marked)


def outline(element):
    """MathML in short: the text of a leaf, and `tag[child child]` for what has a structure."""
    children = [text for child in element if (text := outline(child))]
    if element.tag in ("span", "math", "mrow") or not children:
        return element.text or "".join(children)
    return f"{element.tag[1:]}[{' '.join(children)}]"


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("½‖Ax − b‖₂²", "frac[1 2]‖Ax−bsubsup[‖ 2 2]"),
        ("prox_{g/ρ}(x⁺) < xᵢ₊₁", "sub[prox g/ρ](sup[x +])<sub[x i+1]"),
        ("(1 + √(1 + (2t)²))/2", "(1+sqrt[1 + ( 2 t sup[) 2]])/2"),
        ("√k/λ_max + A*x̄", "sqrt[k]/sub[λ max]+sup[A ∗]over[x ¯]"),
        ("‖x‖∞ ≤ ε^¾", "‖xsub[‖ ∞]≤sup[ε frac[3 4]]"),
    ],
)
def test_the_structure_of_a_formula(formula, expected):
    assert outline(ElementTree.fromstring(mathml.to_html(formula).replace("<wbr>", ""))) == expected


def test_a_picture_is_kept_until_the_code_that_drew_it_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "KEPT", tmp_path / "kept")
    script, data, log = tmp_path / "tiny.py", tmp_path / "numbers_of_tiny.py", tmp_path / "log"
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    code = f"""from numbers_of_tiny import N
open({str(log)!r}, "a").write("ran ")
open("tiny.png", "w").write(str(N))
print(N)
"""

    def outcome(text, number):
        script.write_text(text)
        data.write_text(f"N = {number}")
        picture, output = runs.outcome(script)
        return picture.read_text(), output.split(), len(log.read_text().split())

    assert outcome(code, 1) == outcome(code, 1) == ("1", ["1"], 1)
    assert outcome(code, 2) == ("2", ["2"], 2)
    assert outcome(code + "print(0)", 2) == ("2", ["2", "0"], 3)
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        outcome(code + "1 / 0", 2)
