"""Seeded small models from applications, each solvable, infeasible or unbounded by construction.

No rule or constant of the solver was chosen with these in view. Keep it so: tune on `awkward.py` and `planted.py`. If
these are ever used to mend a fault, move them to the tests and write new ones.

`spread` is the number of powers of ten over which prices, quantities and probabilities vary.
"""

import numpy as np

import sqccqp_jax as sq

K = 10


def _probabilities(rng, spread):
    shares = rng.gamma(2, size=K) * np.where(rng.random(K) < 0.2, 10 ** -rng.uniform(0, 1.5 * spread, K), 1)
    return shares / shares.sum()


def transport(rng, status, spread):
    """Stock 3 depots, then ship to 4 towns. A closed route has a prohibitive price, and the first depot has none."""
    volume, barred = 10 ** rng.uniform(-1, spread), 10 ** rng.uniform(2, 2 + spread)
    prices = np.where(rng.random((K, 3, 4)) < [[0], [0.4], [0.4]], barred, rng.integers(1, 6, (K, 3, 4)))
    demand = volume * rng.integers(0, 5, (K, 4))
    demand[0, 0], room, surplus = 4 * volume, np.full(3, np.inf), np.zeros(3)
    if status == "INFEASIBLE":
        room = rng.dirichlet(np.ones(3)) * rng.uniform(0.3, 0.97) * demand.sum(axis=1).max()
    if status == "UNBOUNDED":
        surplus[rng.integers(3)] = -rng.uniform(2.1, 5)
    towns, depots = np.tile(np.eye(4), 3), np.repeat(np.eye(3), 4, axis=1)
    rows = sq.Linear(
        np.block([[towns, np.zeros((4, 3))], [depots, np.eye(3)]]), np.c_[demand, np.zeros((K, 3))], -np.eye(7, 3, -4)
    )
    ship = sq.Stage(sq.Cost(np.c_[prices.reshape(K, 12), np.tile(surplus, (K, 1))]), eq=rows, lower=np.zeros(15))
    stock = sq.Stage(sq.Cost(rng.uniform(1, 2, 3)), lower=np.zeros(3), upper=room)
    return sq.Problem(stock, ship, _probabilities(rng, spread))


def reservoir(rng, status, spread):
    """Sell power ahead for 4 periods, then release water to cover it. Storage is huge beside a period's flow."""
    flow = 10 ** rng.uniform(0, spread / 2)
    level, inflow = flow * 10 ** rng.uniform(0.5, 0.5 + spread / 2), flow * rng.gamma(2, 0.5, (K, 4))
    efficiency, ahead = 10 ** rng.uniform(-spread / 2, 0), rng.uniform(30, 60, 4)
    spot, keep = ahead * rng.uniform(1.2, 3, (K, 4)), level - flow * rng.uniform(0, 2)
    if status == "INFEASIBLE":
        keep = level + inflow.sum(axis=1).min() + flow * rng.uniform(0.1, 1)
    if status == "UNBOUNDED":
        spot[:, 1] = ahead[1] * rng.uniform(0.5, 0.95)
    one, none = np.eye(4), np.zeros((4, 4))
    operate = sq.Stage(
        sq.Cost(np.c_[np.zeros((K, 8)), spot], P_diag=np.r_[np.zeros(4), np.full(4, efficiency / flow), np.zeros(4)]),
        eq=sq.Linear(np.c_[one - np.eye(4, k=-1), one, none], inflow + level * one[0]),
        ineq=sq.Linear(np.c_[none, -efficiency * one, -one], np.zeros(4), one),
        lower=np.r_[0, 0, 0, keep, np.zeros(8)],
    )
    return sq.Problem(sq.Stage(sq.Cost(-ahead), lower=np.zeros(4)), operate, _probabilities(rng, spread))


def classifier(rng, status, spread):
    """A support vector machine on 4 features in different units. Each scenario is a batch of 3 examples."""
    units, labels = 10 ** rng.uniform(-spread / 3, spread / 3, 4), rng.choice([-1.0, 1.0], (K, 3))
    features, most = (rng.standard_normal((K, 3, 4)) + rng.uniform(0, 2) * labels[..., None]) * units, np.inf
    if status == "INFEASIBLE":
        features[1, 0], labels[1, 0], most = features[0, 0], -labels[0, 0], rng.uniform(0, 0.9)
    margins = sq.Linear(-np.eye(3), -np.ones(3), -labels[..., None] * np.concatenate([features, np.ones((K, 3, 1))], 2))
    hinge = sq.Stage(
        sq.Cost(np.full(3, 10 ** rng.uniform(-1, spread))), ineq=margins, lower=0.0, upper=np.full(3, most)
    )
    return sq.Problem(sq.Stage(sq.Cost(np.zeros(5), P_diag=np.r_[units**2, 0])), hinge, _probabilities(rng, spread))


def inverters(rng, status, spread):
    """Schedule a feeder's import, then let 3 inverters meet active and reactive load within their ratings."""
    base, ratings = 10 ** rng.uniform(-spread / 2, spread), rng.uniform(0.5, 2, 3)
    load = np.c_[rng.uniform(2, 2.9, K) * ratings.sum() / 2, rng.uniform(-0.5, 0.5, K) * ratings.sum()]
    export, most = rng.uniform(0, 0.5), np.inf
    if status == "INFEASIBLE":
        load[rng.integers(K), 1] = rng.uniform(1.02, 1.5) * ratings.sum()
    if status == "UNBOUNDED":
        export = rng.uniform(1.1, 2)
    circles = np.stack([np.diag(np.r_[row, row, 0]) for row in np.eye(3)])
    balance = sq.Linear(np.c_[np.repeat(np.eye(2), 3, axis=1), [-1, 0]], base * load, np.array([[1.0], [0]]))
    second = sq.Stage(
        sq.Cost(np.c_[rng.uniform(0, 1.5, (K, 3)), np.zeros((K, 3)), np.full(K, -export)]),
        eq=balance,
        quad=sq.Quadratic(2 * circles, np.zeros((3, 7)), (base * ratings) ** 2),
        lower=np.r_[np.zeros(3), np.full(3, -np.inf), 0],
    )
    return sq.Problem(
        sq.Stage(sq.Cost(np.ones(1)), lower=0.0, upper=np.full(1, most)), second, _probabilities(rng, spread)
    )


def calibration(rng, status, spread):
    """Estimate 5 offsets near a nominal value. Each scenario's residual lies in a flat ellipsoid of rank 2."""
    nominal, accuracy = 10 ** rng.uniform(0, spread / 2) * rng.standard_normal(5), 10 ** rng.uniform(-spread / 3, 0)
    sensors = rng.standard_normal((K, 2, 5))
    readings = nominal + accuracy * rng.uniform(-0.1, 0.1, (K, 5))
    if status == "INFEASIBLE":
        sensors[1], along = sensors[0], np.linalg.pinv(sensors[0])[:, 0]
        readings[1] = readings[0] + accuracy * rng.uniform(4.4, 10) * along
    slope = rng.standard_normal(5) / accuracy
    if status == "UNBOUNDED":
        sensors[..., 0] = 0
    shapes = (sensors.mT @ sensors)[:, None]
    second = sq.Stage(
        sq.Cost(np.zeros(5)),
        eq=sq.Linear(np.eye(5), -readings, -np.eye(5)),
        quad=sq.Quadratic(2 * shapes, np.zeros((1, 5)), np.array([4 * accuracy**2])),
    )
    return sq.Problem(sq.Stage(sq.Cost(slope)), second)


def allocation(rng, status, spread):
    """Weigh 6 options by masked scores, then adjust the weights a little in each scenario, under quotas."""
    masked, sharpness = -(10 ** rng.uniform(2, 3 + spread)), 10 ** rng.uniform(-1, spread / 2)
    scores = np.where(
        (rng.random((K + 1, 6)) < 0.3) & (np.arange(6) > 0), masked, sharpness * rng.standard_normal((K + 1, 6))
    )
    scores[:, 1:] = np.where(scores[0, 1:] == masked, masked, np.maximum(scores[:, 1:], -10 * sharpness))
    quota, change = np.zeros((K, 6)), rng.uniform(0.05, 0.2)
    quota[:, 0] = rng.uniform(0, 0.5, K)
    if status == "INFEASIBLE":
        quota[0, 0], quota[1, 1] = 0.9, 0.1 + 2 * change + rng.uniform(0.02, 0.3)
    whole, sides = sq.Linear(np.ones((1, 6)), np.ones(1)), np.r_[np.eye(6), -np.eye(6)]
    near = sq.Linear(sides, np.full(12, change), -sides)
    adjust = sq.Stage(sq.Cost(-scores[1:], P_diag=np.ones(6)), eq=whole, ineq=near, lower=quota)
    weigh = sq.Stage(sq.Cost(-scores[0], P_diag=np.ones(6)), eq=whole, lower=np.zeros(6))
    return sq.Problem(weigh, adjust, _probabilities(rng, spread))


def siting(rng, status, spread):
    """Site a depot in a zone, and in each scenario a relay between it and a customer. Travel costs by distance."""
    size, origin = 10 ** rng.uniform(-spread / 3, spread / 2), 10 ** rng.uniform(0, spread / 3) * rng.standard_normal(2)
    customers, reach, rent = size * (origin + rng.standard_normal((K, 2))), size * rng.uniform(0.1, 1, K), np.zeros(2)
    prices, zone = (
        np.c_[np.zeros((K, 2)), rng.uniform(1, 2, K), 10 ** rng.uniform(-1, spread / 2, K)],
        size * rng.uniform(0.1, 3),
    )
    longest = np.inf
    if status == "INFEASIBLE":
        longest = rng.uniform(0.3, 0.95) * (np.linalg.norm(customers - size * origin, axis=1) - reach - zone).max()
    if status == "UNBOUNDED":
        zone, rent = 1e20, rng.uniform(2.1, 4) * np.array([0.6, -0.8])
    relay, from_relay = -np.eye(3, 4, -1), np.c_[np.zeros(K), -customers]
    legs = [relay - np.outer([1, 0, 0], np.eye(4)[leg]) for leg in (2, 3)]
    cones = sq.Cones(
        np.concatenate([*legs, relay]),
        np.c_[np.zeros((K, 3)), from_relay, reach, -customers],
        (3, 3, 3),
        np.eye(9, 2, -1) * (np.arange(9) < 3)[:, None],
    )
    depot = sq.Stage(sq.Cost(rent), cones=sq.Cones(-np.eye(3, 2, -1), np.r_[zone, -size * origin], (3,)))
    serve = sq.Stage(sq.Cost(prices), upper=np.array([np.inf, np.inf, longest, np.inf]), cones=cones)
    return sq.Problem(depot, serve, _probabilities(rng, spread))


def tracking(rng, status, spread):
    """Invest in 5 assets near a benchmark, with a cap on CVaR. Each scenario then rebalances at a cost by the norm."""
    wealth, volatility = 10 ** rng.uniform(-1, spread), 10 ** rng.uniform(-spread / 3, -0.5)
    returns, benchmark = volatility * (0.2 + rng.standard_normal((K, 5))), wealth * rng.dirichlet(np.ones(5))
    factors, room = volatility * rng.standard_normal((3, 5)), wealth * volatility * 10 ** rng.uniform(-spread / 3, 0)
    worst = np.sort(-returns @ benchmark)[-2:].mean()
    cap = worst + wealth * volatility * rng.uniform(0.001, 0.3)
    if status == "INFEASIBLE":
        cap = -wealth * (returns.mean(axis=0).max() + volatility * rng.uniform(0.01, 1))
    # x is the holdings and a threshold. y is the new holdings, the size of the trade, and the loss beyond that.
    error = sq.Cones(np.pad(-factors, ((1, 0), (0, 1))), np.r_[room, -factors @ benchmark], (4,))
    budget = sq.Linear(np.r_[np.ones(5), 0][None], np.full(1, wealth))
    invest = sq.Stage(
        sq.Cost(np.r_[-returns.mean(axis=0), 0]), eq=budget, lower=np.r_[np.zeros(5), -np.inf], cones=error
    )
    rebalance = sq.Stage(
        sq.Cost(np.c_[-returns / 3, np.full(K, volatility * rng.uniform(0.1, 1)), np.zeros(K)]),
        eq=sq.Linear(np.r_[np.ones(5), 0, 0][None], np.full(1, wealth)),
        ineq=sq.Linear(-np.eye(7)[-1:], np.zeros(1), np.c_[-returns, -np.ones(K)][:, None]),
        lower=np.zeros(7),
        cones=sq.Cones(-np.eye(7)[[5, 0, 1, 2, 3, 4]], np.zeros(6), (6,), np.eye(6, k=-1)),
    )
    return sq.Problem(invest, rebalance, None, sq.Linear(5 * np.eye(7)[-1:], np.full(1, cap), np.eye(6)[-1:]))


def hedging(rng, status, spread):
    """Hedge a liability with 4 forwards, for the least entropic risk θ ln E exp(loss / θ).

    The forwards are fairly priced under some measure, so there is no arbitrage unless one is mispriced.
    """
    size, probabilities = 10 ** rng.uniform(-1, spread), _probabilities(rng, spread)
    tolerance, pricing = size * 10 ** rng.uniform(-spread / 4, 1), rng.dirichlet(np.full(K, 3))
    moves = rng.standard_normal((K, 4))
    liability = size * (rng.uniform(0, 5) + moves @ rng.uniform(-1, 1, 4) + 0.3 * rng.standard_normal(K))
    payoffs, cap = moves - pricing @ moves, np.inf
    if status == "INFEASIBLE":  # No hedge takes the risk below this, by the Donsker–Varadhan inequality.
        cap = pricing @ (liability - tolerance * np.log(pricing / probabilities)) - size * rng.uniform(0.02, 1)
    if status == "UNBOUNDED":
        payoffs[:, 0] += rng.uniform(0.05, 0.5) - payoffs[:, 0].min()
    # x is the positions and the risk. y is at least θ exp((loss − risk) / θ), and its mean is at most θ.
    T = np.zeros((K, 3, 5))
    T[:, 0] = np.c_[payoffs * 10 ** rng.uniform(0, spread / 3, 4), np.ones(K)]
    cone = sq.Cones(-np.eye(3, 1, -2), np.c_[liability, np.full(K, tolerance), np.zeros(K)], T=T, exponential=1)
    hedge = sq.Stage(sq.Cost(np.eye(5)[-1]), upper=np.r_[np.full(4, np.inf), cap])
    mean = sq.Linear(np.ones((1, 1)), np.full(1, tolerance))
    return sq.Problem(hedge, sq.Stage(sq.Cost(np.zeros(1)), cones=cone), probabilities, mean)


def production(rng, status, spread):
    """Equip 3 plants, then hire labour for them to fill an order and sell more. Output is Cobb–Douglas in the two."""
    alpha = np.array([0.25, 0.4, 0.65])
    capital, labour, volume = 10 ** rng.uniform(0, [spread, spread / 2, spread / 2])
    rent, wages = rng.uniform(0.05, 0.2, 3), 0.1 * capital / labour * rng.lognormal(0, 0.3, (K, 3))
    productivity = volume / (capital**alpha * labour ** (1 - alpha)) * rng.lognormal(0, 0.3, (K, 3))
    unit_costs = (rent / alpha) ** alpha * (wages / (1 - alpha)) ** (1 - alpha) / productivity
    prices = unit_costs.mean() * rng.uniform(0.6, 2) * rng.lognormal(0, 0.2, K)
    sites, workers = capital * rng.uniform(0.5, 3, 3), labour * rng.uniform(0.5, 3, (K, 3))
    most = (productivity * sites**alpha * workers ** (1 - alpha)).sum(axis=1)
    order, market = most * rng.uniform(0, 0.6, K), volume * rng.uniform(0.5, 5, K)
    if status == "INFEASIBLE":
        order[0] = most[0] * rng.uniform(1.02, 1.5)
    if status == "UNBOUNDED":  # The first plant pays even at its highest wage, and nothing limits it.
        dearest = (rent[0] / alpha[0]) ** alpha[0] * (wages[:, 0].max() / (1 - alpha[0])) ** (1 - alpha[0])
        prices = dearest / productivity[:, 0] * rng.uniform(1.05, 1.5, K)
        sites[0], workers[:, 0], market[:] = np.inf, np.inf, np.inf
    # y is each plant's labour, and then its output.
    plants, A, total = np.arange(3), np.zeros((K, 3, 3, 6)), np.repeat([0.0, 1], 3)
    A[:, plants, 1, plants], A[:, plants, 2, 3 + plants] = -1, -1 / productivity
    operate = sq.Stage(
        sq.Cost(np.c_[wages, -np.outer(prices, np.ones(3))]),
        ineq=sq.Linear(np.array([-total, total]), np.c_[-order, order + market]),
        lower=np.zeros(6),
        upper=np.c_[workers, np.full((K, 3), np.inf)],
        cones=sq.Cones(A.reshape(K, 9, 6), np.zeros(9), T=-np.eye(9)[:, ::3], powers=alpha),
    )
    return sq.Problem(sq.Stage(sq.Cost(rent), lower=np.zeros(3), upper=sites), operate, _probabilities(rng, spread))


_BOUNDED = ("SOLVED", "SOLVED", "SOLVED", "INFEASIBLE")
MODELS = {
    transport: (*_BOUNDED, "UNBOUNDED"),
    reservoir: (*_BOUNDED, "UNBOUNDED"),
    classifier: _BOUNDED,
    inverters: (*_BOUNDED, "UNBOUNDED"),
    calibration: (*_BOUNDED, "UNBOUNDED"),
    allocation: _BOUNDED,
    siting: (*_BOUNDED, "UNBOUNDED"),
    tracking: _BOUNDED,
    hedging: (*_BOUNDED, "UNBOUNDED"),
    production: (*_BOUNDED, "UNBOUNDED"),
}
"""Each model, and the statuses that it is asked for in turn."""
