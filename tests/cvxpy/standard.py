"""All of CVXPY's standard tests that apply to `Solver`: python -m tests.cvxpy.standard.

Each compiles for some seconds, so the suite runs only two of them.
"""

import functools
import re
import sys
import traceback

import jax
from cvxpy.tests import solver_test_helpers as standard

from fomjax.cvxpy import Solver

UNSUPPORTED = re.compile("_mi_|pcp|power_cone|lp_7")
"""Integer variables, power cones, and a test of SDPA's multiple precision."""


def check_answer(make_problem, solver):
    """CVXPY's own test of these also demands that a solver take bounds apart from its rows."""
    problem = make_problem()
    problem.solve(solver)
    problem.verify_objective(places=4)
    problem.verify_primal_values(places=4)


def checks():
    groups = [group for name, group in vars(standard).items() if name.startswith("StandardTest")]
    for group in groups:
        for name in vars(group):
            if name.endswith("_bound_attr"):
                yield name, functools.partial(check_answer, getattr(standard, name[len("test_") :]))
            elif name.startswith("test_") and not UNSUPPORTED.search(name):
                yield name, getattr(group, name)


def main():
    passed = []
    for name, check in checks():
        try:
            check(Solver())
            passed.append(True)
        except Exception:
            traceback.print_exc()
            passed.append(False)
        print(name, "passed" if passed[-1] else "FAILED", flush=True)
        jax.clear_caches()
    print(f"{sum(passed)} of {len(passed)} passed")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
