"""Every name in the catalogue has a row of test data and a line in the manual."""

import re
from pathlib import Path

import pytest

import fomjax as fom
from fomjax import _operators, functions, sets
from tests.operators.table import all_rows

MANUAL = Path(__file__).parents[2] / "docs" / "operators.md"
COMBINATORS = {"Set", "along", "separable"}  # they take functions, and have tests of their own


@pytest.mark.parametrize("module", [functions, sets], ids=["functions", "sets"])
def test_every_entry_has_a_row(module):
    tested = {row.name for row in all_rows() if row.is_set == (module is sets)}
    assert set(module.__all__) - COMBINATORS - tested == set()


@pytest.mark.parametrize("module", [functions, sets], ids=["functions", "sets"])
def test_every_entry_is_in_the_manual(module):
    prefix = module.__name__.removeprefix("fomjax.")
    described = re.findall(rf"`{prefix}\.(\w+)", MANUAL.read_text(encoding="utf-8"))
    assert set(module.__all__) - {"Set"} - set(described) == set()


def test_every_plain_operator_is_exported_and_has_a_row():
    assert {row.operator for row in all_rows() if row.has_twin} == set(_operators.__all__)
    assert set(_operators.__all__) <= set(fom.__all__)


def test_no_two_rows_share_a_label():
    labels = [row.label for row in all_rows()]
    assert len(set(labels)) == len(labels)
