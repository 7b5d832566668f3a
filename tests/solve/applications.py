"""Seeded small models from applications, each solvable, infeasible or unbounded by construction.

`spread` is the number of powers of ten over which prices, quantities and probabilities vary.
"""

import numpy as np

import sqccqp_jax as sq

K = 12


def _probabilities(rng, spread):
    shares = 10 ** -rng.uniform(0, rng.choice([0.5, spread]), K)
    return shares / shares.sum()


def production(rng, status, spread):
    """Buy 3 resources, then make 5 products from them. Lost sales have a large penalty."""
    volume, penalty = 10 ** rng.uniform(-spread / 3, spread), 10 ** rng.uniform(2, 2 + spread)
    recipe = rng.integers(0, 4, (3, 5)) + np.eye(3, 5) + np.eye(3, 5, 2)
    demand, price = volume * rng.gamma(2, size=(K, 5)), rng.uniform(1, 3, 3)
    most_lost, capacity, making = np.full(5, np.inf), np.full(3, np.inf), rng.uniform(0, 2, (K, 5))
    if status == "INFEASIBLE":
        most_lost, capacity[0] = np.zeros(5), rng.uniform(0.5, 0.98) * (demand @ recipe[0]).max()
    if status == "UNBOUNDED":
        making[:, 0] = -rng.uniform(1.05, 2) * price @ recipe[:, 0]
    rows = sq.Linear(
        np.block([[recipe, np.zeros((3, 5))], [-np.eye(5), -np.eye(5)]]),
        np.c_[np.zeros((K, 3)), -demand],
        -np.eye(8, 3),
    )
    cost, upper = sq.Cost(np.c_[making, np.full((K, 5), penalty)]), np.r_[np.full(5, np.inf), most_lost]
    second = sq.Stage(cost, ineq=rows, lower=np.zeros(10), upper=upper)
    return sq.Problem(sq.Stage(sq.Cost(price), lower=np.zeros(3), upper=capacity), second, _probabilities(rng, spread))


def network(rng, status, spread):
    """Widen the 9 arcs of a ring with chords, then route whole-numbered supplies. One balance is redundant."""
    tails, heads = np.r_[0:6, 0, 2, 4], np.r_[1:6, 0, 3, 5, 1]
    incidence = np.eye(6)[:, tails] - np.eye(6)[:, heads]
    volume = 10.0 ** rng.integers(0, spread + 1)
    supply = rng.integers(-3, 4, (K, 6)).astype(float)
    supply[0, 0], supply[:, 5] = 3, 0
    supply[:, 5] = -supply.sum(axis=1)
    toll, congestion, widest = rng.integers(1, 4, 9).astype(float), rng.integers(0, 2, 9) / volume, np.full(9, np.inf)
    if status == "INFEASIBLE":
        widest[tails == 0] = volume * rng.uniform(0.2, 1.45)
    if status == "UNBOUNDED":
        toll[:6], congestion[:6] = -rng.uniform(2.1, 4), 0
    second = sq.Stage(
        sq.Cost(toll, P_diag=congestion),
        eq=sq.Linear(incidence, volume * supply),
        ineq=sq.Linear(np.eye(9), np.zeros(9), -np.eye(9)),
        lower=np.zeros(9),
    )
    build = sq.Stage(sq.Cost(rng.integers(1, 3, 9).astype(float)), lower=np.zeros(9), upper=widest)
    return sq.Problem(build, second, _probabilities(rng, spread))


def hedging(rng, status, spread):
    """Hold 6 assets and trade them, under a cap on a variance of rank 3. The last two assets have the same risk."""
    wealth, loadings = 10 ** rng.uniform(0, spread), 0.1 * rng.standard_normal((6, 3))
    loadings[:, 0], loadings[5] = rng.uniform(0.1, 0.2, 6), loadings[4]
    loadings[5, 0] = loadings[4, 0]
    risk, returns = loadings @ loadings.T, rng.uniform(0.01, 0.1, 6) + 0.02 * rng.standard_normal((K, 6))
    lower, cap = np.zeros(6), rng.uniform(1, 2) * risk.mean()
    if status == "INFEASIBLE":
        cap = rng.uniform(0.2, 0.9) * loadings[:, 0].min() ** 2
    if status == "UNBOUNDED":
        lower[5], returns[0, 4] = -np.inf, returns[0, 5] + 0.01
    budget = np.ones((1, 6))
    variance = sq.Quadratic(2 * risk[None], np.zeros((1, 6)), np.array([cap * wealth**2]))
    hold = sq.Stage(sq.Cost(np.zeros(6), risk / wealth), eq=sq.Linear(budget, np.array([wealth])), lower=np.zeros(6))
    trade = sq.Stage(sq.Cost(-returns), eq=sq.Linear(budget, np.zeros(1), -budget), quad=variance, lower=lower)
    return sq.Problem(hold, trade, rng.dirichlet(np.ones(K)))


def siting(rng, status, spread):
    """Site a depot on a map with a distant origin, then meet each client within its range and a box round the depot."""
    origin = 10 ** rng.uniform(0, spread * 2 / 3) * rng.uniform(0.5, 1, 2)
    clients, ranges = origin + rng.uniform(-5, 5, (K, 2)), rng.uniform(1, 3, K)
    reach = 5.0
    if status == "INFEASIBLE":
        clients[0], clients[1], reach = origin - 5, origin + 5, rng.uniform(0.2, 1.5)
    within = sq.Quadratic(np.eye(2)[None], -clients[:, None], (ranges**2 - (clients**2).sum(axis=1))[:, None] / 2)
    sides = np.r_[np.eye(2), -np.eye(2)]
    meet = sq.Stage(sq.Cost(rng.standard_normal((K, 2))), ineq=sq.Linear(sides, np.full(4, reach), -sides), quad=within)
    town = origin + rng.uniform(-8, 8, 2)
    return sq.Problem(
        sq.Stage(sq.Cost(-town, P_diag=np.ones(2), constant=town @ town / 2)), meet, _probabilities(rng, spread)
    )


def fitting(rng, status, spread):
    """Fit a polynomial by `spread` monomials, which is ill-conditioned, with penalised errors on further data."""

    def features(*shape):
        return (rng.uniform(0, 1, (*shape, 1)) * width) ** powers

    powers = np.arange(spread)
    width, size = 10 ** rng.uniform(-spread / 12, spread / 12), 10 ** rng.uniform(-spread / 2, spread / 2)
    truth = size * rng.standard_normal(spread) / width**powers
    design, further = features(30), features(K, 2)
    seen, observed = (part @ truth + size * 0.1 * rng.standard_normal(part.shape[:-1]) for part in (design, further))
    most = np.inf
    if status == "INFEASIBLE":
        further[1], observed[1], most = further[0], observed[0] + size, rng.uniform(0.1, 0.45) * size
    errors = sq.Linear(-np.r_[np.eye(2), np.eye(2)], np.c_[observed, -observed], np.concatenate([further, -further], 1))
    second = sq.Stage(sq.Cost(np.full(2, size * rng.uniform(0.1, 10))), ineq=errors, upper=np.full(2, most))
    fit = sq.Cost(-design.T @ seen, design.T @ design, constant=seen @ seen / 2)
    return sq.Problem(sq.Stage(fit), second, _probabilities(rng, spread))


def steering(rng, status, spread):
    """Choose one input to an unstable system, then 5 more in each scenario. Limits on the state are soft."""
    growth, gains = rng.uniform(0.9, 1.6), rng.uniform(0, 1, K) * (rng.random(K) < 0.8)
    start, penalty = rng.standard_normal() * 10 ** -rng.uniform(0, spread), 10 ** rng.uniform(1, spread)
    most_excess, noise = np.inf, 0.1 * rng.standard_normal((K, 5)) * (rng.random() < 0.5)
    if status == "INFEASIBLE":
        most_excess, noise[0, 4] = 0.0, 2 + growth + rng.uniform(0.05, 1)
    one, none = np.eye(5), np.zeros((5, 5))
    flow = np.stack([np.c_[one - growth * np.eye(5, k=-1), -gain * one, none] for gain in gains])
    second = sq.Stage(
        sq.Cost(np.r_[np.zeros(10), np.full(5, penalty)], P_diag=np.r_[np.ones(5), np.full(5, 0.1), np.zeros(5)]),
        eq=sq.Linear(flow, noise + growth * start * one[0], -one[:, :1]),
        ineq=sq.Linear(np.block([[one, none, -one], [-one, none, -one]]), np.ones(10)),
        lower=np.r_[np.full(5, -np.inf), -np.ones(5), np.zeros(5)],
        upper=np.r_[np.full(5, np.inf), np.ones(5), np.full(5, most_excess)],
    )
    first = sq.Stage(sq.Cost(np.zeros(1), P_diag=np.full(1, 0.1)), lower=-np.ones(1), upper=np.ones(1))
    return sq.Problem(first, second, _probabilities(rng, spread))


_BOUNDED = ("SOLVED", "SOLVED", "SOLVED", "INFEASIBLE")
MODELS = {
    production: (*_BOUNDED, "UNBOUNDED"),
    network: (*_BOUNDED, "UNBOUNDED"),
    hedging: (*_BOUNDED, "UNBOUNDED"),
    siting: _BOUNDED,
    fitting: _BOUNDED,
    steering: _BOUNDED,
}
"""Each model, and the statuses that it is asked for in turn."""
