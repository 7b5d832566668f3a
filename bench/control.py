"""The Riccati back end on a mass-spring chain: `python -m bench.control [peers] [steps] [scenarios] [coupling]`."""

import dataclasses
import functools
import sys

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

import sqccqp_jax as sq
from sqccqp_jax import control
from sqccqp_jax.control import Constraint, Integral

from . import extensive
from .timing import measure, print_table

MASSES, HORIZON = 4, 4.0
STATES, CONTROLS = 2 * MASSES, MASSES - 1


def chain(count, seed=0):
    """Four masses between two walls, with an actuator between each pair. Springs change when the first stage ends.

    The actuators' energy is limited in both stages. So is the vibration in the second, by less the harder they pushed.
    """
    rng = np.random.default_rng(seed)
    stretch = np.eye(MASSES + 1, MASSES) - np.eye(MASSES + 1, MASSES, -1)

    def dynamics(springs):
        stiffness = stretch.T @ np.diag(springs) @ stretch
        return np.block([[np.zeros((MASSES, MASSES)), np.eye(MASSES)], [-stiffness, -0.05 * np.eye(MASSES)]])

    B = np.r_[np.zeros((MASSES, CONTROLS)), stretch[1:-1].T]
    energy, vibration = Integral(R=np.eye(CONTROLS)), Integral(Q=np.eye(STATES))
    cost = Integral(Q=0.1 * np.eye(STATES), R=np.eye(CONTROLS))
    start = np.r_[1.0, -0.5, 0.5, -1, np.zeros(MASSES)]
    first = control.Stage(dynamics(np.ones(MASSES + 1)), B, HORIZON, cost, [Constraint(energy, 0.25)], start)
    wear = Integral(r=rng.uniform(0, 0.1, (count, CONTROLS)))
    limits = [Constraint(energy, rng.uniform(0.05, 0.1, count)), Constraint(vibration, np.full(count, 1.0), wear)]
    A = np.array([dynamics(springs) for springs in rng.uniform(0.7, 1.3, (count, MASSES + 1))])
    return first, control.Stage(A, B, HORIZON, cost, limits, continues=True)


def transcribe(first, second, steps):
    """The chain's discretised problem in sparse matrices, with each stage's states and then its controls."""
    count, h, nodes = len(second.A), HORIZON / steps, (steps + 1) * STATES
    size = nodes + steps * CONTROLS
    width = (count + 1) * size

    def defects(A):
        flow = scipy.linalg.expm(h * np.r_[np.c_[A, first.B], np.zeros((CONTROLS, STATES + CONTROLS))])[:STATES]
        on_states = sp.kron(sp.eye_array(steps + 1, k=-1), flow[:, :STATES], "csr") - sp.eye_array(nodes)
        return sp.hstack([on_states, sp.kron(sp.eye_array(steps + 1, steps, k=-1), flow[:, STATES:], "csr")])

    k, j = np.divmod(np.arange(count * STATES), STATES)
    E = sp.block_diag([defects(A) for A in (first.A, *second.A)], "csr")
    E += sp.csr_array((np.ones(len(k)), ((k + 1) * nodes + j, nodes - STATES + j)), E.shape)
    on_states, on_controls = np.repeat(h * np.r_[0.5, np.ones(steps - 1), 0.5], STATES), np.full(size - nodes, h)
    cost = np.kron(np.r_[1, np.full(count, 1 / count)], np.r_[first.cost.Q[0, 0] * on_states, on_controls])
    energy, vibration = np.diag(on_controls), np.diag(on_states)
    forms = [(k * size + nodes, energy) for k in range(count + 1)] + [
        (k * size, vibration) for k in range(1, count + 1)
    ]
    C = sp.lil_array((len(forms), width))
    C[count + 1 :, nodes:size] = h * np.tile(second.constraints[1].first.r, steps)
    return extensive.Extensive(
        P=sp.diags_array(cost, format="csr"),
        q=np.zeros(width),
        constant=0.0,
        E=sp.csr_array(E),
        e=np.r_[-first.initial, np.zeros(E.shape[0] - STATES)],
        G=sp.csr_array((0, width)),
        g=np.zeros(0),
        Q=forms,
        C=C.tocsr(),
        c=np.hstack([limit.bound for limit in (*first.constraints, *second.constraints)]),
        lower=np.full(width, -np.inf),
        upper=np.full(width, np.inf),
    )


def with_a_cone_for_each_step(form):
    """The same problem with a new variable for each integrand at each time, which keeps every cone small."""
    pieces = [
        (row, start + at, Q[at : at + size, at : at + size])
        for row, (start, Q) in enumerate(form.Q)
        for size in [CONTROLS if row <= len(form.Q) // 2 else STATES]
        for at in range(0, len(Q), size)
    ]
    added, width = len(pieces), len(form.q)
    sums = sp.csr_array((np.ones(added), ([row for row, _, _ in pieces], np.arange(added))))
    # Each new variable is the integrand itself, not its product with the step, which would scale the cones badly.
    step = form.Q[0][1][0, 0]
    return dataclasses.replace(
        form,
        P=sp.block_diag([form.P, sp.csr_array((added, added))], "csr"),
        S=None,
        q=np.zeros(width + added),
        E=sp.hstack([form.E, sp.csr_array((len(form.e), added))], "csr"),
        G=sp.hstack([form.C, step * sums], "csr"),
        g=form.c,
        Q=[(start, Q / step) for _, start, Q in pieces],
        C=-sp.eye_array(added, width + added, k=width, format="csr"),
        c=np.zeros(added),
        lower=np.full(width + added, -np.inf),
        upper=np.full(width + added, np.inf),
    )


@functools.cache
def run(count, steps):
    return measure(functools.partial(control.solve, steps=steps), *chain(count), repeats=3)


def run_with_varying_coupling(count, steps):
    """The wear depends on both the scenario and the time, so the coupling has a rank of K."""

    def solve(first, second, frequencies):
        energy, vibration = second.constraints
        wear = Integral(r=lambda t: vibration.first.r * jnp.cos(frequencies * t))
        limits = [energy, Constraint(vibration.own, vibration.bound, wear)]
        return control.solve(first, control.Stage(**vars(second) | {"constraints": limits}), steps=steps)

    return measure(solve, *chain(count), np.random.default_rng(1).uniform(0, 3, (count, CONTROLS)), repeats=1)


def peers():
    ours, whole = run(50, 200), transcribe(*chain(50), 200)
    forms = {"one for each integral": whole, "one for each step": with_a_cone_for_each_step(whole)}

    def rows():
        found = ours.result
        yield "sqccqp_jax", "none", _status(found), f"{found.objective:.8f}", int(found.iterations), ours.warm, 1.0
        for cones, form in forms.items():
            # QOCO's time grows with the cube of a cone's size, which puts whole integrals out of its reach.
            for peer in [extensive.clarabel, extensive.moreau] + [extensive.qoco] * (form is not whole):
                status, objective, iterations, seconds = peer(form)
                yield peer.__name__, cones, status, f"{objective:.8f}", iterations, seconds, seconds / ours.warm

    print_table(["Solver", "Cones", "Status", "Objective", "Iterations", "Time (s)", "Ratio"], rows())
    print(f"The first call to sqccqp_jax took {ours.first:.1f} s.")


def growth(runner, sizes):
    def row(count, steps):
        timing = runner(count, steps)
        found = timing.result
        each = 1e6 * timing.warm / (int(found.iterations) * count * steps)
        return count, steps, _status(found), int(found.iterations), timing.first, timing.warm, each

    header = ["K", "Steps", "Status", "Iterations", "First call (s)", "Warm (s)"]
    print_table([*header, "µs per iteration, step and scenario"], (row(*size) for size in sizes))


def _status(solution):
    return sq.Status(int(solution.status)).name


TABLES = {
    "peers": peers,
    "steps": lambda: growth(run, [(50, 50), (50, 200), (50, 800)]),
    "scenarios": lambda: growth(run, [(50, 200), (150, 200), (400, 200)]),
    "coupling": lambda: growth(run_with_varying_coupling, [(50, 200), (150, 200), (400, 200)]),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
        print()
