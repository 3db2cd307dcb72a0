"""The example of a CVXPY layer, run as a user runs it."""

from tests import test_examples
from tests.test_examples import read

run = test_examples.run


def test_learned_limits(run):
    output = run()
    solved, total = read(output, "# of # projections converged")
    assert solved >= 0.999 * total
    first, last, noise = read(output, "falls from # to #, and the noise is #")
    assert first > 10 * noise and last < 1.2 * noise
