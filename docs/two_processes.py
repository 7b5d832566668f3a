"""One solve and its gradient across processes, none of which holds all the scenarios.

Run `python two_processes.py RANK PORT` for ranks 0 and 1 on one machine.
"""

import json
import sys

import jax
import numpy as np

import sqccqp_jax as sq

PROCESSES, SCENARIOS_EACH = 2, 50


def demands(rank):
    """The scenarios that one process owns."""
    return np.random.default_rng(rank).uniform(1, 5, (SCENARIOS_EACH, 3))


def order(price, demand, mesh=None):
    """Buy stock now, and pay for the square of any shortfall. Returns the total bought, and the cost."""
    first = sq.Stage(sq.Cost(price), lower=0.0)
    cover = sq.Linear(-np.eye(3), -demand, T=-np.eye(3))
    solution = sq.solve(sq.Problem(first, sq.Stage(sq.Cost(np.zeros(3), P_diag=np.ones(3)), ineq=cover)), mesh=mesh)
    return solution.x.sum(), solution.objective


def report(demand, mesh=None):
    solve = jax.jit(jax.value_and_grad(order, has_aux=True), static_argnames="mesh")
    (stock, cost), slope = solve(np.array([0.5, 1.0, 1.5]), demand, mesh=mesh)
    return {"stock": float(stock), "cost": float(cost), "slope": np.asarray(slope).tolist()}


def main(rank, port):
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, PROCESSES, rank, coordinator_bind_address=address, initialization_timeout=60)
    mesh = jax.sharding.Mesh(jax.devices(), ("scenarios",))
    by_scenario = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("scenarios"))
    print(json.dumps(report(jax.make_array_from_process_local_data(by_scenario, demands(rank)), mesh)), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
