"""The whole stress run: python -m tests.stress [SOLVER ...]. It prints a Markdown table."""

import argparse
import collections
import itertools
import sys

import jax

from tests.stress import trials, verdicts
from tests.stress.families import FAMILIES

COLUMNS = ["problems", "no solution", "flagged", "accurate", "CONVERGED", "STALLED"]
COLUMNS += ["false CONVERGED", "false STALLED", "false INFEASIBLE", "false UNBOUNDED"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("solvers", nargs="*", default=list(trials.MODELS))
    add("--count", type=int, default=64, help="problems per family, model and precision")
    add("--seed", type=int, default=0, help="the first seed")
    add("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    add("--verbose", action="store_true", help="count each family and model on standard error")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds, failures = range(options.seed, options.seed + options.count), 0
    print("| solver | precision |", " | ".join(COLUMNS), "|")
    print("|---" * (len(COLUMNS) + 2) + "|")
    for name, dtype in itertools.product(options.solvers, verdicts.LIMIT):
        total = collections.Counter()
        for (h, g), kind in itertools.product(trials.MODELS[name], options.families):
            counts, wrong = trials.run(name, h, g, dtype, seeds, kind)
            total.update(counts)
            failures += len(wrong)
            if wrong or (options.verbose and counts):
                print(name, dtype, h, g, kind, dict(+counts), wrong, file=sys.stderr)
        print(f"| `{name}` | {dtype} |", *(f"{total[column]} |" for column in COLUMNS), flush=True)
        jax.clear_caches()
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
