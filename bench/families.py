"""Seeded problem families, for benchmarks and tests."""

import numpy as np

import sqccqp_jax as sq


def covariances(rng, shape, size, rank):
    """Random semidefinite matrices whose diagonals are near 1."""
    loadings = rng.standard_normal((*shape, size, rank)) / np.sqrt(rank)
    return np.einsum("...ir,...jr->...ij", loadings, loadings, optimize=True)


def random_qcqp(K, n1, n2, eq, ineq, quad, seed=0):
    """Boxed, strictly feasible, and different in every scenario. Most x leave some scenario without recourse."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(-0.5, 0.5, n1), rng.uniform(-0.5, 0.5, (K, n2))

    def stage(v, equalities, linked):
        *lead, n = v.shape

        def rows_through_v(count, room):
            A = rng.standard_normal((*lead, count, n)) / np.sqrt(n)
            T = rng.standard_normal((*lead, count, n1)) / np.sqrt(n1) if linked else None
            b = np.einsum("...mn,...n->...m", A, v) + (T @ x if linked else 0)
            return A, b + room * rng.uniform(0.1, 1, b.shape), T

        P = covariances(rng, (*lead, quad), n, n) / n
        A, b, T = rows_through_v(quad, room=1)
        curved = sq.Quadratic(P, A, b + np.einsum("...a,...jab,...b->...j", v, P, v) / 2, T)
        return sq.Stage(
            sq.Cost(rng.standard_normal(v.shape), covariances(rng, lead, n, max(n // 2, 1)) / 10),
            eq=sq.Linear(*rows_through_v(equalities, room=0)) if equalities else None,
            ineq=sq.Linear(*rows_through_v(ineq, room=1)) if ineq else None,
            quad=curved if quad else None,
            lower=np.full(n, -2.0),
            upper=np.full(n, 2.0),
        )

    shares = rng.gamma(5.0, size=K)
    return sq.Problem(stage(x, min(eq, n1 // 3), False), stage(y, eq, True), shares / shares.sum())


def portfolio(K, assets=20, seed=0):
    """Split a budget, then rebalance once returns are known, under one shared cap on variance."""
    rng = np.random.default_rng(seed)
    risk = covariances(rng, (), assets, 4) / 50 + np.diag(rng.uniform(0.005, 0.04, assets))
    drift = rng.uniform(0.02, 0.12, assets)
    returns = rng.multivariate_normal(drift, risk, K)
    ones, zeros = np.ones((1, assets)), np.zeros(assets)
    cap = sq.Quadratic(2 * risk[None], zeros[None], np.full(1, 4 * risk.mean()))
    invest = sq.Stage(sq.Cost(zeros), eq=sq.Linear(ones, np.ones(1)), quad=cap, lower=zeros)
    outlook = sq.Cost(-1 - drift - returns / 5, P_diag=np.full(assets, 0.05))
    wealth = sq.Linear(ones, np.zeros(1), -np.exp(returns)[:, None])
    return sq.Problem(invest, sq.Stage(outlook, eq=wealth, quad=cap, lower=zeros))


def dispatch(K, seed=0, plants=12, periods=4):
    """Build plants, then run them or shed load in each period. Only demand is random, and the matrices are sparse."""
    rng = np.random.default_rng(seed)
    running, wear = rng.uniform(10, 60, plants), rng.uniform(0.05, 0.5, plants)
    demand = 25 * plants * rng.uniform(0.6, 1.2, periods) * np.exp(0.2 * rng.standard_normal((K, periods)))
    period, source = np.divmod(np.arange(periods * (plants + 1)), plants + 1)
    generating = source < plants
    site = sq.Linear(np.ones((1, plants)), np.full(1, 45.0 * plants))
    operate = sq.Stage(
        sq.Cost(np.r_[running, 500][source], P_diag=np.r_[wear, 0][source]),
        eq=sq.Linear(np.eye(periods)[:, period], demand),
        ineq=sq.Linear(
            np.eye(source.size)[generating], np.zeros(generating.sum()), -np.eye(plants)[source[generating]]
        ),
        lower=np.zeros(source.size),
    )
    return sq.Problem(sq.Stage(sq.Cost(150 - 2 * running), ineq=site, lower=np.zeros(plants)), operate)


FAMILIES = {
    "qcqp-small": lambda seed=0: random_qcqp(5000, 10, 8, 1, 3, 2, seed),
    "qcqp-medium": lambda seed=0: random_qcqp(500, 30, 30, 5, 10, 4, seed),
    "qcqp-large": lambda seed=0: random_qcqp(50, 60, 100, 10, 20, 5, seed),
    "portfolio": lambda seed=0: portfolio(2000, seed=seed),
    "dispatch": lambda seed=0: dispatch(2000, seed),
}
