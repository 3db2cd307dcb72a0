"""Learn the limits of a machine from what it was asked for and what it delivered.

An inverter delivers the active and reactive power nearest to a request that its limits allow. The
model is that projection onto a polygon, written in CVXPY. It becomes a JAX layer, whose edges Adam
trains on a batch of noisy measurements. The picture goes to learned_limits.png.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import fomjax as fom

EDGES, REQUESTS, STEPS, NOISE = 8, 96, 120, 0.02
CORNERS = np.array([[0.0, -0.3], [0.7, -0.7], [1.2, -0.2], [1.1, 0.5], [0.3, 0.9], [-0.2, 0.4]])


def projection():
    """The layer (request, G, h) ↦ the nearest point to the request with Gx ≤ h."""
    x, request = cp.Variable(2), cp.Parameter(2)
    G, h = cp.Parameter((EDGES, 2)), cp.Parameter(EDGES)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - request)), [G @ x <= h])
    return fom.cvxpy.layer(problem, [request, G, h], [x], method="ssnal")


def measure(requests):
    """What the true machine delivers, for requests outside its limits: a point of an edge."""
    sides, offsets = np.roll(CORNERS, -1, 0) - CORNERS, requests[:, None] - CORNERS
    along = np.clip((offsets * sides).sum(2) / (sides**2).sum(1), 0, 1)
    points = CORNERS + along[..., None] * sides
    nearest = np.linalg.norm(points - requests[:, None], axis=2).argmin(1)
    return points[np.arange(len(requests)), nearest]


def draw(requests, delivered, limits, losses):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    left.plot(*np.stack([requests, delivered]).transpose(2, 0, 1), color="0.85", linewidth=0.6)
    left.plot(*delivered.T, "k.", markersize=3, label="delivered")
    left.fill(*CORNERS.T, color="C2", alpha=0.2, label="true limits")
    grid = np.stack(np.meshgrid(np.linspace(-1, 2, 300), np.linspace(-1.4, 1.6, 300)), -1)
    for (name, (G, h)), color in zip(limits.items(), ("C1", "C0"), strict=True):
        left.contour(*grid.transpose(2, 0, 1), (grid @ G.T - h).max(-1), [0], colors=color)
        left.plot([], [], color, label=name)
    left.set(xlabel="active power", ylabel="reactive power", title="Limits", aspect="equal")
    left.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    right.semilogy(losses, label="model")
    right.axhline(NOISE, color="k", linestyle=":", label="noise")
    right.set(xlabel="step", ylabel="root mean square", title="Error of the delivered power")
    right.legend()
    figure.savefig("learned_limits.png", dpi=150)
    plt.close(figure)


def main():
    rng = np.random.default_rng(0)
    circle = lambda angles: np.column_stack([np.cos(angles), np.sin(angles)])
    centre = CORNERS.mean(0)
    directions = circle(rng.uniform(0, 2 * np.pi, REQUESTS))
    requests = centre + rng.uniform(0.9, 1.4, (REQUESTS, 1)) * directions
    delivered = measure(requests) + NOISE * rng.normal(size=requests.shape)
    predict, optimizer = jax.vmap(projection(), (0, None, None)), optax.adam(0.02)

    def loss(limits):
        solution = predict(requests, *limits)
        return jnp.mean((solution.x[0] - delivered) ** 2), solution.converged.sum()

    @jax.jit
    def step(limits, state):
        (value, solved), gradient = jax.value_and_grad(loss, has_aux=True)(limits)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(limits, updates), state, value, solved

    normals = circle(2 * np.pi * np.arange(EDGES) / EDGES).astype(np.float32)
    limits = first = normals, np.float32(normals @ centre + 0.3)
    state, losses, solved = optimizer.init(limits), [], 0
    for _ in range(STEPS):
        limits, state, value, count = step(limits, state)
        losses.append(float(value) ** 0.5)
        solved += int(count)

    draw(requests, delivered, {"at first": first, "learnt": jax.device_get(limits)}, losses)
    print(f"{solved} of {STEPS * REQUESTS} projections converged.")
    print(f"The error falls from {losses[0]:.3f} to {losses[-1]:.3f}, and the noise is {NOISE}.")
    print("Saved learned_limits.png")


if __name__ == "__main__":
    main()
