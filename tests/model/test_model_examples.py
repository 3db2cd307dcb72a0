"""The examples of `minimize`, run as a user runs them."""

from tests import test_examples
from tests.test_examples import read

run = test_examples.run


def test_portfolio(run):
    output = run()
    assert "21 of 21 portfolios converged" in output and "status is INFEASIBLE" in output
    most, fewest = read(output, "fall from # to #")
    assert most > 30 and fewest < 5
    assert read(output, "largest sector holds #%") == 25


def test_learned_control(run):
    output = run()
    assert "96 of 96 plans converged" in output
    assert read(output, "# of the expert's forces") > 0
    before, after = read(output, "falls from # N to # N")
    assert after < before / 50
    assert read(output, "within #% of") < 10
