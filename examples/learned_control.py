"""Learn the cost weights of a model-predictive controller from the forces that an expert chose.

The controller plans 12 steps for a linearised cart-pole, with the dynamics as equalities and bounds
on the force and the track. A batch of plans is differentiated in the four weights, which
Gauss–Newton steps fit to the expert's plans. The picture goes to learned_control.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fomjax as fom
from fomjax import sets

HORIZON, DT, FORCE, TRACK, STARTS, STEPS = 12, 0.08, 6.0, 0.5, 12, 8
A = np.eye(4) + DT * np.array([[0, 1, 0, 0], [0, 0, -0.98, 0], [0, 0, 0, 1], [0, 0, 21.56, 0]])
B = DT * np.array([0.0, 1.0, 0.0, -2.0])
NAMES, EXPERT = ("position", "speed", "angle", "spin"), np.array([20.0, 0.5, 8.0, 2.0])


def plan(log_weights, start):
    """The forces of the best plan from a state, and the whole solution."""

    def dynamics(p):
        before = jnp.vstack([start, p["states"][:-1]])
        return p["states"] - before @ A.T - jnp.outer(p["forces"], B)

    terms = [
        lambda p: (
            jnp.sum(p["states"] ** 2 @ jnp.exp(log_weights)) + 0.1 * p["forces"] @ p["forces"]
        ),
        sets.point(0).compose(dynamics),
        sets.box(-FORCE, FORCE).compose(lambda p: p["forces"]),
        sets.box(-TRACK, TRACK).compose(lambda p: p["states"][:, 0]),
    ]
    solution = fom.minimize(
        terms, {"states": jnp.zeros((HORIZON, 4)), "forces": jnp.zeros(HORIZON)}
    )
    return solution.x["forces"], solution


def draw(weights, errors, plans):
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
    for number, name in enumerate(NAMES):
        left.semilogy(weights[:, number], "o-", color=f"C{number}", label=name)
        left.axhline(EXPERT[number], color=f"C{number}", linestyle=":")
    left.set(xlabel="step", ylabel="cost weight", title="Weights, and the expert's (dotted)")
    middle.semilogy(errors, "o-")
    middle.set(xlabel="step", ylabel="root mean square (N)", title="Error of the forces")
    for (name, forces), style in zip(plans.items(), ("C7--", "C0-", "k."), strict=True):
        right.plot(DT * np.arange(HORIZON), forces, style, label=name)
    right.set(xlabel="time (s)", ylabel="force (N)", title="One plan")
    left.legend(ncols=2, loc=(0.45, 0.5))
    right.legend()
    figure.savefig("learned_control.png", dpi=150)
    plt.close(figure)


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    starts = rng.uniform(-1, 1, (STARTS, 4)) * [0.4, 0.3, 0.2, 0.3]
    batch = jax.jit(jax.vmap(jax.jacfwd(plan, has_aux=True), (None, 0)))
    expert = np.asarray(batch(np.log(EXPERT), starts)[1].x["forces"])
    seen = expert + 0.01 * rng.normal(size=expert.shape)

    log_weights, path, plans, solved = np.zeros(4), [], [], 0
    for _ in range(STEPS):
        slopes, found = jax.device_get(batch(log_weights, starts))
        path.append(np.exp(log_weights))
        plans.append(found.x["forces"])
        solved += found.converged.sum()
        step = np.linalg.lstsq(slopes.reshape(-1, 4), (seen - plans[-1]).ravel())[0]
        log_weights += step.clip(-1, 1)

    errors = np.sqrt(np.mean((np.array(plans) - expert) ** 2, (1, 2)))
    worst = np.abs(plans[0] - expert).sum(1).argmax()
    shown = {"at first": plans[0], "learnt": plans[-1], "expert": seen}
    draw(np.array(path), errors, {name: forces[worst] for name, forces in shown.items()})

    print(f"{solved} of {STEPS * STARTS} plans converged.")
    print(f"{np.sum(abs(expert) == FORCE)} of the expert's forces are at their bound.")
    print(f"The error of the forces falls from {errors[0]:.3f} N to {errors[-1]:.4f} N.")
    print(f"The weights are within {100 * abs(path[-1] / EXPERT - 1).max():.1f}% of the expert's.")
    print("Saved learned_control.png")


if __name__ == "__main__":
    main()
