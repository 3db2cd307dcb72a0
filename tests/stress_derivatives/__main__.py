"""The stress run for derivatives: python -m tests.stress_derivatives [SOLVER ...].

It prints a Markdown table, and each derivative that is not right on standard error.
"""

import argparse
import collections
import itertools
import sys

import jax

from tests.solvers.models import IMPLICIT
from tests.stress_derivatives import trials

VERDICTS = ["right", "NaN", "wrong"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", default=[*IMPLICIT, "minimize"])
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    wrong = 0
    print("| solver | precision | problems |", " | ".join(VERDICTS), "| NaN although `CONVERGED` |")
    print("|---" * (len(VERDICTS) + 4) + "|")
    for name, dtype in itertools.product(options.solvers, trials.LIMIT):
        counts = collections.Counter()
        for family, size, count in trials.MODELS:
            seeds = range(options.seed, options.seed + count)
            for verdict, *details in trials.run(name, family, size, dtype, seeds):
                counts.update([verdict, (verdict, details[3])])
                if verdict != "right":
                    print(verdict, name, dtype, family, size, *details, file=sys.stderr)
        cells = [counts[verdict] for verdict in VERDICTS]
        cells = [sum(cells) // 2, *cells, counts["NaN", "CONVERGED"]]
        print(f"| `{name}` | {dtype} |", " | ".join(map(str, cells)), "|", flush=True)
        wrong += counts["wrong"]
        jax.clear_caches()  # compiled programs would use up the process's memory maps
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
