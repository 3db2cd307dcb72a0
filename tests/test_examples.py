"""Every script in examples/, run as a user runs it: in a new process, from another directory."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from fomdocs import runs

ROOT = Path(__file__).parents[1]
SCRIPTS = [script.stem for script in runs.scripts()]


@pytest.fixture
def run(request, tmp_path):
    """Runs the script that the test is named after, and returns what it printed."""
    name = request.node.name.removeprefix("test_")

    def run_script(*, draws=True):
        done = runs.run(runs.EXAMPLES / f"{name}.py", tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr
        assert "ConvergenceWarning" not in done.stderr
        assert [file.name for file in tmp_path.iterdir()] == ([f"{name}.png"] if draws else [])
        if draws:
            assert plt.imread(tmp_path / f"{name}.png")[..., :3].std() > 0.05
        return done.stdout

    return run_script


def read(output, sentence):
    """The numbers that stand where `sentence` has a #."""
    number = r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)"
    found = re.search(number.join(map(re.escape, sentence.split("#"))), output)
    assert found, f"{sentence!r} is not in:\n{output}"
    return np.array(found.groups(), float)


def test_every_script_has_a_test():
    assert SCRIPTS
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*examples.py"))
    assert [name for name in SCRIPTS if f"def test_{name}(run)" not in tests] == []


def test_compare_solvers(run):
    output = run()
    solved = lambda method: read(output, f"{method} solves # of 2000")
    assert solved("prox_gradient") < solved("fista") <= solved("ssnal") == 2000
    assert solved("adlpmm") > 500
    assert read(output, "differ by at most #") < 1e-6


def test_deblurring(run):
    output = run()
    assert "It ends CONVERGED" in output
    before, after = read(output, "goes from # dB to # dB")
    assert after > before + 8
    assert read(output, "between # and #").tolist() == [0, 1]


def test_denoising_weight(run):
    output = run()
    weight, learned = read(output, "give the weight # and # dB")
    best_weight, best = read(output, "weights is #: # dB")
    assert weight == pytest.approx(best_weight, rel=0.15)  # the grid's points are 20% apart
    assert learned >= best - 0.02
    before, after = read(output, "goes from # dB to # dB")
    assert after > before + 3


def test_distributed(run):
    output = run(draws=False)
    for number in range(2):
        own, total, worst = read(
            output,
            f"Process {number} of 2, with # of # devices: 101 of 101 problems converged, "
            "and the optimality conditions hold to #",
        )
        assert total == 2 * own
        assert worst < 1e-5


def test_flax_layer(run):
    output = run(draws=False)
    before, after = read(output, "fell from # to #")
    assert after < before / 3
    assert after < 1.1 * read(output, "true spectra it is #")
    assert read(output, "learned spectra is #") >= 0


def test_lasso_penalties(run):
    output = run()
    assert read(output, "within # of a central difference") < 1e-3
    before, after = read(output, "Validation error: # with the best common penalty, # tuned")
    assert after < 0.9 * before
    before, after = read(output, "Test error: # with the best common penalty, # tuned")
    assert after < before


def test_logistic_path(run):
    output = run()
    assert "250 of 250 problems converged" in output
    assert read(output, "differ by at most #") < 1e-5
    assert read(output, "is right on #%") > 95


def test_paper_data(run):
    assert "give MATLAB's first draws" in run(draws=False)


def test_paper_tour(run):
    output = run()  # it asserts that each value lies between the optimum and the paper's
    rows = output.splitlines()[1:]
    assert {row.split()[0] for row in rows} == {
        *("3.1", "3.2", "3.3", "3.4", "3.5", "denoising", "4", "5")
    }
    assert len({row.split()[1].rstrip(",") for row in rows if "x_true" not in row}) == 8


def test_quantile_bands(run):
    output = run()
    used, measurements = read(output, "uses # of # measurements")
    assert 1 < used <= measurements / 2
    assert "3 of 3 quantile fits converged" in output
    assert read(output, "within # of CVXPY's") < 1e-4
    assert 70 <= read(output, "holds #% of held-out") <= 90  # three standard errors about 80


def test_sparse_coding(run):
    output = run()
    first, last = read(output, "fell from # to #")
    assert last < first / 5
    assert read(output, "right on #%") > 93
    used, atoms = read(output, "uses # of # atoms")
    assert 1 < used < atoms / 2
    assert read(output, "longest atom has length #") <= 1
