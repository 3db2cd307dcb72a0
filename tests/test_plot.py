import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import fomjax as fom
from fomjax import plot


def halving(x0, history=True):
    """Each step halves x, so the values are 1 + x₀²/2·4⁻ᵏ."""
    f = lambda x: 1 + x**2 / 2
    return fom.prox_gradient(f, None, x0, step=0.5, max_iter=4, tol=0, history=history)


def test_curves():
    solutions = {"one": halving(2.0), "batch": jax.vmap(halving)(np.array([2.0, 4.0]))}
    errors = 2 * 0.25 ** np.arange(1, 5)
    ax = plot.convergence(solutions, optimum=1)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], np.outer([1, 1, 4], errors))
    assert ax.lines[0].get_xdata().tolist() == [1, 2, 3, 4]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "batch"]
    assert ax.get_yscale() == "log"

    given = plt.subplots()[1]
    assert plot.convergence(solutions, ax=given) is given
    np.testing.assert_allclose(given.lines[0].get_ydata(), 1 + errors)
    plt.close("all")


def test_mistakes(monkeypatch):
    with pytest.raises(ValueError, match=r"'bare' has no history.*history=True"):
        plot.convergence({"bare": halving(2.0, history=False)})
    with pytest.raises(TypeError, match="must be a dict"):
        plot.convergence(halving(2.0))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"fomjax\[plot\]"):
        plot.convergence({"one": halving(2.0)})
