"""The cost of a gradient beside that of a solve, and beside a differentiable peer."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import sqccqp_jax as sq

from .extensive import extensive_form
from .families import FAMILIES, random_qcqp
from .timing import measure, print_table


def loss_of(x, y):
    return jnp.sin(x).sum() + jnp.cos(y).sum()


def loss(problem):
    solution = sq.solve(problem)
    return loss_of(solution.x, solution.y)


def beside_the_solve(name):
    problem = FAMILIES[name]()
    solve, both = measure(sq.solve, problem), measure(jax.value_and_grad(loss), problem)
    return name, solve.warm, both.warm, both.warm / solve.warm


def beside_qpax(K):
    """A QP, differentiated in its linear costs. qpax takes the extensive form as dense matrices."""
    import qpax

    problem = random_qcqp(K, 6, 5, 1, 3, 0)
    form, weights = extensive_form(problem), problem.probabilities[:, None]
    _, G, h = form.inequalities(0 * form.q)
    matrices = form.P.toarray(), form.E.toarray(), form.e, G.toarray(), h

    def ours(costs, problem):
        second = dataclasses.replace(problem.second, cost=dataclasses.replace(problem.second.cost, q=costs))
        return loss(dataclasses.replace(problem, second=second))

    def theirs(costs, P, *rows):
        q = jnp.concatenate([problem.first.cost.q, (weights * costs).ravel()])
        v = qpax.solve_qp_primal(P, q, *rows, solver_tol=1e-9, target_kappa=1e-11)
        return loss_of(v[:6], v[6:])

    mine = measure(jax.value_and_grad(ours), problem.second.cost.q, problem)
    peer = measure(jax.value_and_grad(theirs), problem.second.cost.q, *matrices, repeats=1)
    difference = np.linalg.norm(mine.result[1] - peer.result[1]) / np.linalg.norm(peer.result[1])
    assert np.isfinite(mine.result[1]).all()
    if np.isnan(peer.result[1]).any():
        return K, mine.warm, peer.warm, peer.warm / mine.warm, "qpax gives NaN"
    assert difference < 1e-2, f"the gradients differ by {difference:.1e}"
    return K, mine.warm, peer.warm, peer.warm / mine.warm, f"{difference:.1e}"


if __name__ == "__main__":
    dense = (name for name in FAMILIES if name != "dispatch")
    print_table(["Problem", "Solve, s", "With gradient, s", "Time ratio"], map(beside_the_solve, dense))
    print()
    print_table(["K", "With gradient, s", "qpax, s", "Ratio", "Difference in gradients"], [beside_qpax(200)])
