"""The benchmarks still run, check what they claim to, and judge their ratios correctly."""

import math

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import (
    accelerator,
    denoising,
    gradient,
    lasso,
    logistic,
    method,
    ordered,
    report,
    simplex,
)
from benchmarks.method import Entry, Form, Settings
from benchmarks.report import Target

# The peers of the test extra. Compiling the others would take longer than all the rest.
CONTENDERS = (
    *("fomjax", "fomjax-lockstep"),
    *("lasso_path", "Lasso.fit", "liblinear", "newton-cd", "scikit-image", "optax", "scipy"),
)


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    """As for the suite itself, in the child processes that some rows start."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        yield


@pytest.fixture(scope="module")
def plot(tmp_path_factory):
    return tmp_path_factory.mktemp("benchmarks") / "throughput.png"


def run_tiny(row, plot):
    """The lassos have one bare lambda between them, so it is compiled only for B1."""
    own_lambda = row in ("B1", "B4", "B7", "throughput")
    only = (*CONTENDERS, "fomjax-lambda") if own_lambda else CONTENDERS
    settings = Settings(tiny=True, repeats=1, cap=math.inf, only=only, plot=str(plot))
    return command.ROWS[row](settings)


@pytest.mark.parametrize(
    ("row", "accuracy"),
    [
        *[(row, 1e-6) for row in ("B1", "B2", "B3", "B7", "B8", "devices")],
        *[("B4", 1e-4), ("B5", 1e-12), ("B6", 1e-5)],
    ],
)
def test_every_contender_is_accurate(plot, row, accuracy):
    sections = run_tiny(row, plot)
    assert sections
    for section in sections:
        assert {"fomjax", "two devices"} & set(section.results)
        for name, (entry, *_) in section.results.items():
            assert entry.failure is None
            assert -1e-12 <= entry.error <= accuracy
            assert entry.seconds > 0
            assert f"| {name} |" in str(section)


def test_ordered_operators_are_accurate_on_every_input(plot):
    *sections, hard = run_tiny("B14", plot)
    assert [len(section.results) for section in sections] == [1, 1, 2, 2]
    assert all(e.error <= 1e-10 for s in sections for e, *_ in s.results.values())
    assert hard.body.count("| fomjax |") == len(ordered.hard_cases(10))
    assert "inaccurate" not in hard.body


@pytest.mark.parametrize(("row", "count"), [("floor", 1), ("growth", 4), ("memory", 6)])
def test_scaling_rows_report_every_ratio(plot, row, count):
    (section,) = run_tiny(row, plot)
    assert len(section.verdicts) == count
    assert "nan" not in str(section)
    assert all(v.result == "met" for v in section.verdicts if "max_iter" in v.what)


def test_throughput_is_plotted(plot):
    (section,) = run_tiny("throughput", plot)
    assert "| fomjax-lockstep |" in section.body
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_command_prints_versions_and_ratios(capsys):
    assert command.main(["B5", "--tiny", "--repeats", "1"]) == 0
    output = capsys.readouterr().out
    assert f"numpy {np.__version__}" in output
    assert "| B5 rows | fomjax against optax |" in output


@pytest.mark.parametrize(
    "arguments", [["B99"], ["--repeats", "0"], ["--cap", "-1"], ["--only", "nobody"]]
)
def test_command_refuses_bad_options(arguments, capsys):
    with pytest.raises(SystemExit):
        command.parse(arguments)
    assert arguments[-1] in capsys.readouterr().err


# The checks of accuracy.


def orthogonal_lassos(kind):
    """With A = I the solution is b soft-thresholded."""
    b, lam = np.array([[3.0, -2.0, 0.5], [0.2, 4.0, -1.0]]), np.array([1.0, 2.0])
    return kind(np.eye(3), b, lam), np.array([[2.0, -1.0, 0.0], [0.0, 2.0, 0.0]])


def nudged(answer, size):
    """Only the last entry is wrong, so a check must look at every instance."""
    answer = np.array(answer)
    answer.flat[-1] += size
    return answer


@pytest.mark.parametrize("size", [1e-3, np.nan])
def test_lasso_check(size):
    shared, x = orthogonal_lassos(lasso.Lasso)
    own = lasso.Lasso(np.stack([shared.A, -shared.A]), shared.b, shared.lam)
    single = lasso.Lasso(shared.A, shared.b[0], np.asarray(1.0))
    for problem, answer in [(shared, x), (own, x * [[1], [-1]]), (single, x[0])]:
        assert problem.accepts(answer)
        assert not problem.accepts(nudged(answer, size))
        assert not problem.accepts(0 * answer)


def test_gradient_check():
    problem, x = orthogonal_lassos(gradient.Slopes)
    slopes = -np.abs(x).sum(1)
    assert problem.accepts((slopes, x))
    assert not problem.accepts((nudged(slopes, 1e-4), x))
    assert not problem.accepts((slopes, nudged(x, 1e-3)))


def test_simplex_check():
    problem = simplex.Projection((2, 3))
    problem.arrays = (np.array([[2.0, 0.0, -1.0], [1.0, 0.5, -3.0]]),)
    answer = np.array([[1.0, 0.0, 0.0], [0.75, 0.25, 0.0]])
    assert problem.accepts(answer)
    assert not problem.accepts(nudged(answer, 1e-10))


@pytest.mark.parametrize(("lam", "answer"), [(1.0, [1.0, 1.0, 5.0]), (None, [0.5, 0.5, 6.0])])
def test_ordered_check(lam, answer):
    problem = ordered.Fit(np.array([1.0, 0.0, 6.0]), lam)
    assert problem.accepts(np.array(answer))
    for wrong in (nudged(answer, 1e-4), nudged(answer, np.nan), problem.signal, np.full(3, 7 / 3)):
        assert not problem.accepts(wrong)


def test_denoising_check():
    from skimage.restoration import denoise_tv_chambolle

    problem = denoising.Denoising(16)
    answer = denoise_tv_chambolle(problem.b, denoising.LAM, eps=0, max_num_iter=5000)
    assert 0 <= problem.error(answer) <= 1e-5
    assert not problem.accepts(nudged(answer, 0.05))
    assert not problem.accepts(problem.b)


def test_logistic_check():
    """With one feature and m margins of 1, the solution is log(m/λ − 1) for λ < m/2."""
    lams = np.array([5.0, 2.0, 1.0])
    problem = logistic.LogisticPath(np.ones((1, 8, 1)), np.ones((1, 8)), lams)
    answer = np.log([1.0, 3.0, 7.0]).reshape(1, 3, 1)
    assert abs(problem.error(answer)) < 1e-12
    assert not problem.accepts(nudged(answer, 0.01))


# The method, on a problem whose answer is its own error and with a clock that only pretends.


class Toy(method.Problem):
    accuracy = 2e-4

    def __init__(self, size):
        self.size = size

    def error(self, answer):
        return answer

    def sample(self):
        return Toy(1), self.size


@pytest.fixture
def toy(monkeypatch):
    now, sizes = [0.0], {}

    def clock(call, *args):
        start, answer = now[0], call(*args)
        return now[0] - start, answer

    def form(label, cost, error=lambda tol: tol, **fields):
        def prepare(problem):
            def run(tol):
                now[0] += cost * problem.size
                sizes.setdefault(label, set()).add(problem.size)
                return error(tol)

            return run

        return Form("peer", label, prepare, **fields)

    monkeypatch.setattr(method, "clock", clock)
    monkeypatch.setattr(method, "settle", lambda: None)
    form.sizes = sizes
    return form


def test_fastest_accurate_form_wins_at_its_loosest_tolerance(toy):
    forms = [toy("slow", 0.02), toy("wrong", 0.001, lambda tol: 1.0), toy("fast", 0.01)]
    best, slow, wrong = method.compare(Toy(100), forms, Settings())["peer"]
    assert (best.label, slow.label, wrong.failure) == ("fast", "slow", "inaccurate")
    assert best.seconds == pytest.approx(1.0)
    assert best.setting == max(tol for tol in method.TOLERANCES if tol <= Toy.accuracy)


def test_form_over_the_cap_never_gets_the_whole_batch(toy):
    (entry,) = method.compare(Toy(100), [toy("slow", 1.0)], Settings(cap=5))["peer"]
    assert entry.failure == "over the cap"
    assert entry.seconds == pytest.approx(100)
    assert toy.sizes["slow"] == {1}


def test_missing_peer_is_reported(toy):
    results = method.compare(Toy(1), [toy("any", 1.0, needs="not_installed")], Settings())
    assert "| peer |  | missing |" in str(report.comparison("B0", "", results, []))


@pytest.mark.parametrize(
    ("ours", "theirs", "seconds", "measured", "result"),
    [
        (None, None, 6.0, "6.00×", "met"),
        (None, None, 4.0, "4.00×", "missed"),
        (None, "over the cap", 6.0, "> 6.00×", "met"),
        (None, "over the cap", 4.0, "> 4.00×", "unknown"),
        (None, "missing", math.nan, "peer: missing", "unknown"),
        ("inaccurate", None, 6.0, "fomjax: inaccurate", "missed"),
    ],
)
def test_verdicts(ours, theirs, seconds, measured, result):
    entries = [Entry("fomjax", "", ours, 1.0), Entry("peer", "", theirs, seconds)]
    verdict = report.judge(Target("fomjax", ("peer",), 5), {e.contender: [e] for e in entries})
    assert (verdict.measured, verdict.result) == (measured, result)


def test_the_accelerator_s_table_names_the_device_and_is_accurate_in_float32(capsys):
    options = ["--rows", "B2", "--precision", "float32", "--tiny", "--alone"]
    assert accelerator.main(options) == 0
    *head, line = capsys.readouterr().out.splitlines()
    assert head[0] == "# Batches on cpu" and f"numpy {np.__version__}" in head[3]
    _, row, precision, accuracy, contender, _, ratio, error, *_ = map(str.strip, line.split("|"))
    assert (row, precision, contender, ratio) == ("B2", "float32", "fomjax", "1.00×")
    assert 0 < float(error) <= float(accuracy) == 1e-3
