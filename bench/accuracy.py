"""The accuracy of gradients at default settings, on random problems with exact Jacobians, beside Moreau and qpax.

The gradient is that of a random linear function of x in the first stage's linear cost. The peers take what they can.
"""

import argparse
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import sqccqp_jax as sq

from .extensive import EXPONENTIAL, SECOND_ORDER, as_cones, extensive_form, moreau_cones, variables
from .families import random_qcqp
from .timing import print_table

SHAPES = {"QP": (20, 6, 6, 1, 4, 0), "QCQP": (30, 8, 8, 1, 3, 2)}
SHAPES |= dict.fromkeys(("SOCP", "Exponential and power"), (20, 8, 8, 1, 2, 0))
CONES = {"SOCP": {"cones": (3, 5)}, "Exponential and power": {"exponential": 2, "powers": (0.3,)}}


def _surface(kind, rows):
    """The value, gradient and Hessian of a convex function of a cone's rows that is zero on its curved surface."""
    if kind == SECOND_ORDER:
        norm = np.linalg.norm(rows[1:])
        along = rows[1:] / norm
        return norm - rows[0], np.r_[-1, along], np.pad(np.eye(len(along)) - np.outer(along, along), (1, 0)) / norm
    r, s, t = rows
    if kind == EXPONENTIAL:
        log, bend = np.log(s / t), np.array([0, 1 / s, -1 / t])
        return r + s * log, np.array([1, log + 1, -s / t]), s * np.outer(bend, bend)
    mean, bend = r**kind * s ** (1 - kind), np.array([1 / r, -1 / s, 0])
    gradient = np.array([-kind * mean / r, (kind - 1) * mean / s, np.sign(t)])
    return abs(t) - mean, gradient, kind * (1 - kind) * mean * np.outer(bend, bend)


def exact_gradient(form, guess, direction):
    """By Newton's method on the rows that bind at the guess. None unless that ends at a strict optimum.

    A cone binds as one row on its curved surface, and as equalities at its apex or on an exponential cone's flat face.
    """
    values, _, limits = form.inequalities(guess)
    binding, S, in_cones = limits - values < 1e-8, form.S.toarray(), form.s - form.S @ guess
    zero = np.abs(in_cones) < 1e-8
    apex = form.by_cone(zero, np.logical_and)
    face = (form.kinds == EXPONENTIAL) & zero.take(form.heads + 1, mode="clip") & ~apex
    surface, held = (form.outside(in_cones) > -1e-8) & ~apex & ~face, zero & np.repeat(apex | face, form.sizes)
    E, e = np.r_[S[held], form.E.toarray()], np.r_[form.s[held], form.e]

    def linearised(v):
        """The binding rows' values and Jacobian, and for each inequality among them its Hessian."""
        values, jacobian, limits = form.inequalities(v)
        rows, hessians = [E, jacobian[binding].toarray()], [None] * len(values)
        for j, (start, Q) in enumerate(form.Q):
            hessians[len(form.g) + j] = sp.block_diag(
                [np.zeros((start, start)), Q, np.zeros([len(v) - start - len(Q)] * 2)]
            )
        hessians = [hessian for hessian, binds in zip(hessians, binding, strict=True) if binds]
        excess = [E @ v - e, (values - limits)[binding]]
        for head, size, kind in zip(form.heads[surface], form.sizes[surface], form.kinds[surface], strict=True):
            own = S[head : head + size]
            value, gradient, hessian = _surface(kind, form.s[head : head + size] - own @ v)
            excess.append(value)
            rows.append(-gradient @ own)
            hessians.append(own.T @ hessian @ own)
        return np.hstack(excess), np.vstack(rows), hessians

    v, duals = guess, np.linalg.lstsq(linearised(guess)[1].T, -form.P @ guess - form.q)[0]
    for _ in range(4):
        excess, J, hessians = linearised(v)
        weighted = (
            dual * hessian for dual, hessian in zip(duals[len(E) :], hessians, strict=True) if hessian is not None
        )
        matrix = np.block([[sum(weighted, form.P.toarray()), J.T], [J, np.zeros((len(J), len(J)))]])
        residual = np.r_[form.P @ v + form.q + J.T @ duals, excess]
        change = np.linalg.solve(matrix, -residual)
        v, duals = v + change[: len(v)], duals + change[len(v) :]
    values, _, limits = form.inequalities(v)
    in_cones, of_held = form.s - S @ v, np.zeros(len(S))
    of_held[held] = duals[: held.sum()]
    margins = [(limits - values)[~binding], -form.outside(in_cones)[~apex & ~face & ~surface], duals[len(E) :]]
    # On the face r is negative, and each of s and t is positive or has a positive multiplier.
    on_face = np.where(held, of_held, in_cones)[form.triples(face)] * [[-1], [1], [1]]
    margins += [-form.outside_dual(of_held)[apex], on_face.ravel()]
    if not (np.concatenate(margins).min() > 1e-7 and np.abs(residual).max() <= 1e-11):
        return None
    return -np.linalg.solve(matrix, np.pad(direction, (0, len(matrix) - len(direction))))[: len(direction)]


@jax.jit
def _ours(problem, direction):
    def value(q):
        first = dataclasses.replace(problem.first, cost=dataclasses.replace(problem.first.cost, q=q))
        return sq.solve(dataclasses.replace(problem, first=first)).x @ direction

    return jax.grad(value)(problem.first.cost.q)


def ours(problem, form, direction, dtype):
    return _ours(*jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (problem, direction)))


@functools.partial(jax.jit, static_argnames=("solver_tol", "target_kappa"))
def _qpax(P, q, rows, direction, **options):
    import qpax

    return jax.grad(lambda q: qpax.solve_qp_primal(P, q, *rows, **options)[: len(direction)] @ direction)(q)[
        : len(direction)
    ]


def qpax(problem, form, direction, dtype, **options):
    _, G, h = form.inequalities(0 * form.q)
    data = form.P.toarray(), form.q, (form.E.toarray(), form.e, G.toarray(), h), direction
    return _qpax(*jax.tree.map(lambda leaf: np.asarray(leaf, dtype), data), **options)


def qpax_tightened(*arguments):
    """By default qpax smooths its gradients on purpose."""
    return qpax(*arguments, solver_tol=1e-9, target_kappa=1e-11)


def moreau(problem, form, direction, dtype):
    import moreau.jax

    given = as_cones(form)
    A, b, cones, P = given.A, given.b, moreau_cones(given), sp.csr_array(form.P)
    settings = moreau.Settings(device="cpu", solver="ipm")
    solver = moreau.jax.Solver(A.shape[1], A.shape[0], P.indptr, P.indices, A.indptr, A.indices, cones, settings)

    def value(q):
        return solver.solve(jnp.asarray(P.data), jnp.asarray(A.data), q, jnp.asarray(b)).x[: len(direction)] @ direction

    try:
        return np.asarray(jax.grad(value)(jnp.asarray(form.q))[: len(direction)])
    except jax.errors.JaxRuntimeError:  # Its backward pass raises when it cannot factor. That counts as a miss.
        return np.nan


def rows(kind, count, seed):
    cases, tight = [], jax.jit(lambda problem: sq.solve(problem, tol=1e-12))
    for index in range(count):
        problem = random_qcqp(*SHAPES[kind], seed=[seed, index], **CONES.get(kind, {}))
        form, direction = extensive_form(problem), np.random.default_rng(index).standard_normal(SHAPES[kind][1])
        if (truth := exact_gradient(form, variables(tight(problem)), direction)) is not None:
            cases.append((problem, form, direction, truth))
    peers = {"QP": [moreau, qpax, qpax_tightened], "QCQP": []}.get(kind, [moreau])
    for solver, dtype in [(ours, "float64"), (ours, "float32"), *((peer, "float64") for peer in peers)]:
        errors = np.array(
            [np.linalg.norm(solver(*data, dtype) - truth) / max(np.linalg.norm(truth), 1e-2) for *data, truth in cases]
        )
        errors, name = (
            np.nan_to_num(errors, nan=np.inf),
            "sqccqp_jax" if solver is ours else solver.__name__.replace("_", ", "),
        )
        yield kind, name, dtype, len(cases), f"{np.median(errors):.0e}", f"{errors.max():.0e}", (errors > 0.01).sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    header = ["Problems", "Solver", "Precision", "Count", "Median error", "Worst error", "Off by 1%"]
    print_table(header, (row for kind in SHAPES for row in rows(kind, arguments.count, arguments.seed)))


if __name__ == "__main__":
    main()
