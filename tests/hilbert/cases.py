"""A small problem in two spaces with full Gram matrices, both as operators and as matrices."""

import jax.numpy as jnp
import numpy as np

import sqccqp_jax as sq
from sqccqp_jax import hilbert
from sqccqp_jax.hilbert import Constraint, PerScenario, Quadratic

PROBABILITIES = np.array([0.5, 0.3, 0.2])


def numbers(seed=0):
    """Gram matrices M, forms S, covectors c and t, bounds b, and matrices E whose null spaces are the subspaces."""
    rng = np.random.default_rng(seed)

    def form(*shape, rank):
        root = rng.normal(size=(*shape, rank))
        return root @ root.mT / rank

    return {
        "M1": form(7, rank=7) + np.eye(7),
        "M2": form(5, rank=5) + np.eye(5) / 2,
        "E1": rng.normal(size=(2, 7)),
        "E2": rng.normal(size=(3, 1, 5)),
        "S1": np.stack([form(7, rank=9), form(7, rank=3)]),
        "S2": form(3, 5, rank=8),
        "S2_shared": form(5, rank=2),
        "c1": rng.normal(size=(2, 7)) * np.array([[3], [0.2]]),
        "c2": 3 * rng.normal(size=(3, 5)),
        "c2_shared": rng.normal(size=5),
        "t": rng.normal(size=(3, 7)) / 4,
        "t_shared": rng.normal(size=7) / 4,
        "b1": np.array(0.5),
        "b2": np.array([0.3, 0.5, 0.8]),
    }


def as_tree(flat):
    """The first space's vectors are dictionaries."""
    return {"block": flat[..., :6].reshape(*flat.shape[:-1], 2, 3), "scalar": flat[..., 6]}


def as_flat(tree):
    return jnp.append(tree["block"], tree["scalar"])


def operators(d):
    W1, W2 = jnp.linalg.inv(d["M1"]), jnp.linalg.inv(d["M2"])

    def projector(E, W):
        return np.eye(len(W)) - W @ E.T @ jnp.linalg.solve(E @ W @ E.T, E)

    P1, P2 = projector(d["E1"], W1), jnp.stack([projector(E, W2) for E in d["E2"]])

    def on_trees(function):
        return lambda tree: as_tree(function(as_flat(tree)))

    first = hilbert.Stage(
        hilbert.Space(as_tree(np.zeros(7)), lambda u, v: as_flat(u) @ d["M1"] @ as_flat(v)),
        Quadratic(on_trees(lambda v: W1 @ (d["S1"][0] @ v)), as_tree(W1 @ d["c1"][0])),
        [Constraint(Quadratic(on_trees(lambda v: W1 @ (d["S1"][1] @ v)), as_tree(W1 @ d["c1"][1])), d["b1"])],
        projector=on_trees(lambda v: P1 @ v),
    )
    second = hilbert.Stage(
        hilbert.Space(np.zeros(5), lambda u, v: u @ d["M2"] @ v, riesz=lambda c: W2 @ c),
        Quadratic(PerScenario(lambda v, S: W2 @ (S @ v), d["S2"]), d["c2"] @ W2.T),
        [
            Constraint(Quadratic(lambda v: W2 @ (d["S2_shared"] @ v)), d["b2"], as_tree(d["t"] @ W1.T)),
            Constraint(Quadratic(q=W2 @ d["c2_shared"]), -0.5, as_tree(W1 @ d["t_shared"])),
        ],
        projector=PerScenario(lambda v, P: P @ v, P2),
        preconditioner=lambda v: d["M2"] @ v,
    )
    return first, second


def solve(d, **options):
    return hilbert.solve(*operators(d), PROBABILITIES, **options)


def matrices(d):
    first = sq.Stage(
        sq.Cost(d["c1"][0], d["S1"][0]),
        eq=sq.Linear(d["E1"], np.zeros(2)),
        quad=sq.Quadratic(d["S1"][1:], d["c1"][1:], d["b1"][None]),
    )
    quad = sq.Quadratic(
        jnp.stack([d["S2_shared"], np.zeros((5, 5))]),
        jnp.stack([np.zeros(5), d["c2_shared"]]),
        jnp.stack([d["b2"], np.full(3, -0.5)], axis=1),
        jnp.stack([d["t"], jnp.broadcast_to(d["t_shared"], (3, 7))], axis=1),
    )
    return sq.Problem(
        first, sq.Stage(sq.Cost(d["c2"], d["S2"]), sq.Linear(d["E2"], np.zeros(1)), quad=quad), PROBABILITIES
    )
