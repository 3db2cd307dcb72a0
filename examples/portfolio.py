"""Rebalance a portfolio, with a cost for each trade and a cap on each sector.

The model is min 2.5·wᵀΣw − μᵀw + c‖w − previous‖₁ over weights w ≥ 0 that sum to 1. One call solves
it for many trading costs c, and for one cap that cannot be met. The returns are synthetic. The
picture goes to portfolio.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fomjax as fom
from fomjax import functions, sets

SECTORS, EACH, CAP, SHOWN = 5, 8, 0.25, 12
MEMBERS = np.kron(np.eye(SECTORS), np.ones(EACH))


def market(rng):
    """The covariance and mean of monthly returns, and the weights held now."""
    loadings = 0.03 * np.column_stack([rng.uniform(0.5, 1.5, SECTORS * EACH), MEMBERS.T])
    cov = loadings @ loadings.T + np.diag(rng.uniform(0.05, 0.12, SECTORS * EACH) ** 2)
    mean = rng.normal(0.008, 0.002, SECTORS * EACH) + np.linspace(0.004, -0.002, SECTORS) @ MEMBERS
    return cov, mean, rng.dirichlet(np.full(SECTORS * EACH, 6.0))


def terms(cov, mean, previous, cost, cap):
    def risk(w):
        return 2.5 * w @ cov @ w - mean @ w

    trading = cost * functions.l1().shift(previous)
    return [risk, trading, sets.simplex(), sets.box(-np.inf, cap).compose(MEMBERS)]


def draw(previous, weights, traded, costs, trades):
    figure, axes = plt.subplots(
        1, 3, figsize=(14, 3.8), layout="constrained", width_ratios=[2, 1, 1]
    )
    assets, sectors = np.arange(previous.size), np.arange(SECTORS)
    axes[0].bar(assets, 100 * previous, color="0.85", label="before")
    axes[0].plot(assets[traded], 100 * weights[traded], "o", label="after a trade")
    axes[0].plot(assets[~traded], 100 * weights[~traded], "k_", label="not traded")
    axes[0].set(
        xlabel="asset", ylabel="weight (%)", title=f"At a cost of {1e4 * costs[SHOWN]:.0f} bp"
    )
    axes[1].bar(sectors - 0.2, 100 * MEMBERS @ previous, 0.4, color="0.85", label="before")
    axes[1].bar(sectors + 0.2, 100 * MEMBERS @ weights, 0.4, label="after")
    axes[1].axhline(100 * CAP, color="C3", linestyle="--", label="cap")
    axes[1].set(xlabel="sector", ylabel="weight (%)", title="Sectors", ylim=(0, 130 * CAP))
    axes[2].semilogx(1e4 * costs, trades, "o-")
    axes[2].set(xlabel="trading cost (bp)", ylabel="assets traded", title="Turnover")
    axes[0].legend()
    axes[1].legend(ncols=3)
    figure.savefig("portfolio.png", dpi=150)
    plt.close(figure)


def main():
    jax.config.update("jax_enable_x64", True)
    cov, mean, previous = market(np.random.default_rng(0))
    print(fom.explain(terms(cov, mean, previous, 1e-3, CAP), previous))

    rebalance = lambda cost, cap: fom.minimize(terms(cov, mean, previous, cost, cap), previous)
    costs = np.geomspace(1e-4, 1e-2, 21)
    batch = jnp.append(costs, 1e-3), jnp.append(jnp.full(costs.size, CAP), 0.15)
    found = jax.device_get(jax.jit(jax.vmap(rebalance))(*batch))
    traded = found.split[1][:-1] != previous  # the split keeps an untraded weight exactly
    draw(previous, found.x[SHOWN], traded[SHOWN], costs, traded.sum(1))

    print(f"{found.converged[:-1].sum()} of {costs.size} portfolios converged.")
    print(f"The trades fall from {traded[0].sum()} to {traded[-1].sum()} as their cost rises.")
    print(f"The largest sector holds {100 * (found.x[:-1] @ MEMBERS.T).max():.4f}%.")
    print(f"One more point of the dearest cap is worth {100 * found.dual[3][SHOWN].max():.2f} bp.")
    print(f"With caps of 15%, the status is {fom.Status(found.status[-1]).name}.")
    print("Saved portfolio.png")


if __name__ == "__main__":
    main()
