"""The whole stress run: python -m tests.stress [SOLVER ...]. It prints a Markdown table."""

import argparse
import collections
import itertools
import sys

import jax

from tests.stress import trials

COLUMNS = ["problems", "no solution", "accurate", "CONVERGED", "MAX_ITER", "STALLED"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", default=list(trials.MODELS))
    parser.add_argument("--count", type=int, default=100, help="problems per model and precision")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds, failures = range(options.seed, options.seed + options.count), 0
    print("| solver | precision |", " | ".join(COLUMNS), "| other status | falsely converged |")
    print("|---" * (len(COLUMNS) + 4) + "|")
    for name, dtype in itertools.product(options.solvers, trials.LIMIT):
        total = collections.Counter()
        for h, g in trials.MODELS[name]:
            counts, wrong = trials.run(name, h, g, dtype, seeds)
            total.update(counts)
            if wrong:
                print(name, h, g, dtype, "(seed, error):", wrong, file=sys.stderr)
        other = total["problems"] - sum(total[status] for status in COLUMNS[3:])
        cells = [*(total[column] for column in COLUMNS), other, total["falsely converged"]]
        print(f"| `{name}` | {dtype} |", " | ".join(map(str, cells)), "|", flush=True)
        failures += total["falsely converged"]
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
