"""Seeded problem families, for benchmarks and tests."""

import numpy as np
import scipy.sparse as sp
import scipy.spatial

import sqccqp_jax as sq


def covariances(rng, shape, size, rank):
    """Random semidefinite matrices whose diagonals are near 1."""
    loadings = rng.standard_normal((*shape, size, rank)) / np.sqrt(rank)
    return np.einsum("...ir,...jr->...ij", loadings, loadings, optimize=True)


def random_qcqp(K, n1, n2, eq, ineq, quad, seed=0, cones=(), exponential=0, powers=()):
    """Boxed, strictly feasible, and different in every scenario. Most x leave some scenario without recourse."""
    tree = random_tree([K], [n1, n2], eq, ineq, quad, seed, cones, exponential, powers)
    return sq.Problem(*tree.stages, tree.probabilities)


def random_tree(parents, widths, eq=1, ineq=3, quad=2, seed=0, cones=(), exponential=0, powers=()):
    """The same on a tree, with a width for each stage."""
    rng, above = np.random.default_rng(seed), [np.zeros(1, int)]
    for entry in parents:
        above.append(np.array(entry) if np.ndim(entry) else np.arange(len(above[-1])).repeat(entry))
    points = [rng.uniform(-0.5, 0.5, (len(nodes), n)) for nodes, n in zip(above, widths, strict=True)]

    def stage(v, equalities, x=None):
        (*lead, n), linked = v.shape, x is not None

        def rows_through_v(count, room):
            A = rng.standard_normal((*lead, count, n)) / np.sqrt(n)
            T = rng.standard_normal((*lead, count, x.shape[1])) / np.sqrt(x.shape[1]) if linked else None
            b = np.einsum("...mn,...n->...m", A, v) + (np.einsum("kmn,kn->km", T, x) if linked else 0)
            return A, b + room * rng.uniform(0.1, 1, b.shape), T

        def cones_around_v():
            A, b, T = rows_through_v(sum(cones) + 3 * (exponential + len(powers)), room=0)
            tails = [0.3 * rng.standard_normal((*lead, size - 1)) for size in cones]
            inside = [(np.linalg.norm(u, axis=-1, keepdims=True) + rng.uniform(0.1, 1, (*lead, 1)), u) for u in tails]
            for _ in range(exponential):
                s, t = rng.lognormal(0, 0.5, (2, *lead, 1))
                inside.append((s * np.log(t / s) - rng.uniform(0.1, 1, s.shape), s, t))
            for alpha in powers:
                r, s = rng.lognormal(0, 0.5, (2, *lead, 1))
                inside.append((r, s, s * (r / s) ** alpha * rng.uniform(-0.9, 0.9, s.shape)))
            return sq.Cones(A, b + np.concatenate(sum(inside, ()), axis=-1), cones, T, exponential, powers)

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
            cones=cones_around_v() if cones or exponential or powers else None,
        )

    shares, root = rng.gamma(5.0, size=len(above[-1])), stage(points[0][0], min(eq, widths[0] // 3))
    later = [stage(v, eq, before[nodes]) for v, before, nodes in zip(points[1:], points, above[1:], strict=False)]
    return sq.Tree([root, *later], parents, shares / shares.sum())


def hydro_thermal(parents, lakes=6, plants=10, seed=0):
    """Lakes along a river and thermal plants meet a seasonal load. Only the rain differs between a stage's nodes.

    A node decides the levels, the flows through the turbines and past them, the plants' outputs and the unmet load.
    """
    rng, nodes, stages = np.random.default_rng(seed), 1, []
    downstream = sp.eye_array(lakes) - sp.eye_array(lakes, k=-1)
    heads, supply = rng.uniform(0.6, 1.4, (1, lakes)), np.ones((1, plants + 1))
    A = sp.block_array([[sp.eye_array(lakes), downstream, downstream, None], [None, heads, None, supply]])
    carried = -sp.diags_array(np.r_[np.ones(lakes), 0], shape=A.shape)
    prices = np.r_[np.zeros(3 * lakes), np.sort(rng.uniform(15, 90, plants)), 600]
    cost = sq.Cost(prices, P_diag=np.r_[np.full(3 * lakes, 0.02), rng.uniform(0.2, 0.8, plants), 0])
    upper = np.r_[np.full(lakes, 50), np.full(lakes, 20), np.full(lakes, np.inf), np.full(plants, 14), np.inf]
    for month, children in enumerate([1, *parents]):
        nodes, season = nodes * children, np.cos(np.pi * month / 6)
        rain = (5 + 3 * season) * rng.gamma(4, 1 / 4, (nodes, 1)) * rng.uniform(0.7, 1.3, (nodes, lakes))
        b = np.c_[rain, np.full(nodes, plants * (16 - 3 * season))]
        balance = sq.Linear(A, b, carried) if month else sq.Linear(A, b[0] + np.r_[np.full(lakes, 25), 0])
        stages.append(sq.Stage(cost, eq=balance, lower=0.0, upper=upper))
    return sq.Tree(stages, parents)


def _market(K, assets, seed):
    """The covariance and the mean of the assets' log-returns, and those in each scenario."""
    rng = np.random.default_rng(seed)
    risk = covariances(rng, (), assets, 4) / 50 + np.diag(rng.uniform(0.005, 0.04, assets))
    drift = rng.uniform(0.02, 0.12, assets)
    return risk, drift, rng.multivariate_normal(drift, risk, K)


def portfolio(K, assets=20, seed=0):
    """Split a budget, then rebalance once returns are known, under one shared cap on variance."""
    risk, drift, returns = _market(K, assets, seed)
    ones, zeros = np.ones((1, assets)), np.zeros(assets)
    cap = sq.Quadratic(2 * risk[None], zeros[None], np.full(1, 4 * risk.mean()))
    invest = sq.Stage(sq.Cost(zeros), eq=sq.Linear(ones, np.ones(1)), quad=cap, lower=zeros)
    outlook = sq.Cost(-1 - drift - returns / 5, P_diag=np.full(assets, 0.05))
    wealth = sq.Linear(ones, np.zeros(1), -np.exp(returns)[:, None])
    return sq.Problem(invest, sq.Stage(outlook, eq=wealth, quad=cap, lower=zeros))


def log_utility(K, assets=20, seed=0):
    """Split a budget and rebalance, for the greatest expected logarithm of wealth less a charge on large holdings.

    A scenario's variables are its utility and then its holdings.
    """
    _, drift, returns = _market(K, assets, seed)
    held = np.r_[0, np.ones(assets)]
    utility, final_wealth = np.broadcast_to(1 - held, (K, 1 + assets)), np.c_[np.zeros(K), 1 + drift + returns / 5]
    rebalance = sq.Stage(
        sq.Cost(held - 1, P_diag=held / 20),
        eq=sq.Linear(held[None], np.zeros(1), -np.exp(returns)[:, None]),
        lower=np.where(held, 0, -np.inf),
        cones=sq.Cones(-np.stack([utility, 0 * utility, final_wealth], axis=1), np.eye(3)[1], exponential=1),
    )
    budget = sq.Linear(np.ones((1, assets)), np.ones(1))
    return sq.Problem(sq.Stage(sq.Cost(np.zeros(assets)), eq=budget, lower=np.zeros(assets)), rebalance)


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


def power_flow(K, buses=300, seed=0):
    """Schedule generators, then redispatch them at a quadratic cost, or shed load, on a DC network with line limits.

    Buses are random points. Lines join them by a spanning tree, and each to its two nearest neighbours.
    """
    rng = np.random.default_rng(seed)
    distances = scipy.spatial.distance.cdist(*[rng.uniform(size=(buses, 2))] * 2)
    joined = sp.csgraph.minimum_spanning_tree(distances).toarray() > 0
    joined[np.arange(buses)[:, None], distances.argsort(axis=1)[:, 1:3]] = True
    ends = np.argwhere(np.triu(joined | joined.T))
    incidence = sp.csr_array((np.tile([1.0, -1], len(ends)), ends.ravel(), 2 * np.arange(len(ends) + 1)))
    flows = sp.diags_array(rng.uniform(5, 20, len(ends))) @ incidence[:, 1:]  # The first bus has angle 0.
    plants = buses // 5
    at_bus = sp.eye_array(buses, format="csr")[:, rng.choice(buses, plants, replace=False)]
    usual = rng.uniform(0.2, 1, buses)
    demand = usual * np.exp(0.1 * rng.standard_normal((K, 1)) + 0.1 * rng.standard_normal((K, buses)))
    capacity, fuel = rng.uniform(1, 2.5, plants) * usual.sum() / plants, rng.uniform(10, 50, plants)

    # A scenario's variables are the changes in output, the loads shed, and the angles.
    sizes, limits = (plants, buses, buses - 1), np.tile(rng.uniform(2, 6, len(ends)), 2)
    both_ways = sp.vstack([sp.eye_array(plants), -sp.eye_array(plants)])
    rows = sp.block_diag([both_ways, sp.csr_array((0, buses)), sp.vstack([flows, -flows])])
    redispatch = sq.Stage(
        sq.Cost(np.r_[fuel, np.repeat([500.0, 0], sizes[1:])], P_diag=np.repeat([20.0, 0, 0], sizes)),
        eq=sq.Linear(sp.hstack([at_bus, sp.eye_array(buses), -incidence.T @ flows]), demand, at_bus),
        ineq=sq.Linear(
            rows, np.r_[capacity, 0 * capacity, limits], sp.vstack([both_ways, sp.csr_array((len(limits), plants))])
        ),
        lower=np.repeat([-np.inf, 0, -np.inf], sizes),
    )
    return sq.Problem(sq.Stage(sq.Cost(fuel, P_diag=np.ones(plants)), lower=0.0, upper=capacity), redispatch)


def heated_plate(side=100, seed=0):
    """One stage, with 2 side² variables: bounded heating on a grid, and the temperatures that it is to bring about."""
    rng, cells = np.random.default_rng(seed), side * side
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    wave = np.sin(np.linspace(0, 3 * np.pi, side))
    target = np.outer(wave, wave).ravel() + 0.1 * rng.standard_normal(cells)
    balance = sq.Linear(sp.hstack([sp.kronsum(line, line), -sp.eye_array(cells)]), np.zeros(cells))
    cost, limit = (
        sq.Cost(np.r_[-target, np.zeros(cells)], P_diag=np.repeat([1, 0.1], cells)),
        np.repeat([np.inf, 0.02], cells),
    )
    return sq.Problem(sq.Stage(cost, eq=balance, lower=-limit, upper=limit))


def commitment(K, hours, seed=0, units=50):
    """Promise each unit's output in each hour. Then follow the load within the ramps, and pay for straying."""
    rng, n = np.random.default_rng(seed), units * hours
    rating, fuel = rng.uniform(40, 400, units), rng.uniform(15, 70, units)
    daily = 0.6 - 0.15 * np.cos(2 * np.pi * np.arange(hours) / 24)
    load = rating.sum() * daily * rng.uniform(0.9, 1.1, (K, hours))
    # Outputs go hour by hour. A scenario's variables are the outputs, and how far each is above and below its promise.
    step = sp.eye_array(n - units, n, k=units) - sp.eye_array(n - units, n)
    ramps, ramp_limit = sp.vstack([step, -step], "csr"), np.tile(rating / 4, 2 * (hours - 1))
    strays = sp.hstack([sp.eye_array(n), -sp.eye_array(n), sp.eye_array(n)])
    supply = sp.kron(sp.eye_array(hours), np.ones((1, units))) @ sp.eye_array(n, 3 * n)
    fuel, rating = np.tile(fuel, hours), np.tile(rating, hours)
    follow = sq.Stage(
        sq.Cost(np.r_[np.zeros(n), 1.4 * fuel, -0.6 * fuel]),
        eq=sq.Linear(sp.vstack([supply, strays]), np.c_[load, np.zeros((K, n))], -sp.eye_array(hours + n, n, k=-hours)),
        ineq=sq.Linear(ramps @ sp.eye_array(n, 3 * n), ramp_limit),
        lower=0.0,
        upper=np.tile(rating, 3),
    )
    return sq.Problem(sq.Stage(sq.Cost(fuel), ineq=sq.Linear(ramps, ramp_limit), lower=0.0, upper=rating), follow)


def waterworks(K, hours, seed=0):
    """Size a pump and a tank. Then in each hour pump at that hour's tariff, store water, or buy it in."""
    rng, time, each = np.random.default_rng(seed), np.arange(hours), sp.eye_array(hours)
    use = 1000 * (1 + 0.5 * np.sin(time * np.pi / 12) + 0.3 * np.sin(time / 200)) * rng.gamma(8, 1 / 8, (K, hours))
    tariff = 0.1 + 0.05 * np.sin(time * np.pi / 12 + 1) + 0.02 * rng.random(hours)
    sized = sp.csr_array((-np.ones(2 * hours), (np.arange(2 * hours), np.arange(2).repeat(hours))))
    operate = sq.Stage(
        sq.Cost(np.r_[tariff, np.zeros(hours), np.full(hours, 3.0)]),
        eq=sq.Linear(sp.hstack([each, sp.eye_array(hours, k=-1) - each, each]), use),
        ineq=sq.Linear(sp.eye_array(2 * hours, 3 * hours), np.zeros(2 * hours), sized),
        lower=0.0,
    )
    return sq.Problem(sq.Stage(sq.Cost(hours * np.array([0.05, 0.004])), lower=0.0), operate)


FAMILIES = {
    "qcqp-small": lambda seed=0: random_qcqp(5000, 10, 8, 1, 3, 2, seed),
    "qcqp-medium": lambda seed=0: random_qcqp(500, 30, 30, 5, 10, 4, seed),
    "qcqp-large": lambda seed=0: random_qcqp(50, 60, 100, 10, 20, 5, seed),
    "socp": lambda seed=0: random_qcqp(2000, 10, 10, 1, 3, 0, seed, cones=(4, 4, 7)),
    "portfolio": lambda seed=0: portfolio(2000, seed=seed),
    "log-utility": lambda seed=0: log_utility(2000, seed=seed),
    "dispatch": lambda seed=0: dispatch(2000, seed),
}
TREES = {
    "tree-bushy": lambda seed=0: random_tree([8] * 4, [8] * 5, seed=seed),
    "tree-hydro": lambda seed=0: hydro_thermal([2] * 11, seed=seed),
}
LARGE_SPARSE = {
    "power-flow": lambda seed=0: power_flow(100, seed=seed),
    "plate": lambda seed=0: heated_plate(seed=seed),
    "commitment": lambda seed=0: commitment(10, 24, seed),
    "waterworks": lambda seed=0: waterworks(4, 8760, seed),
}
