"""A small problem that uses every feature, and its transcription for the dense back end by NumPy and SciPy."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import sqccqp_jax as sq
from sqccqp_jax import control
from sqccqp_jax.control import Constraint, Integral

STEPS = (5, 4)
PROBABILITIES = np.array([0.5, 0.3, 0.2])
KNOBS = ("A", "B", "horizon", "Q", "R", "q", "r", "final", "initial", "drift", "budget", "link", "limit", "wall")


def everything(**changes):
    """Each knob scales some coefficients. At 1, constraints and bounds of every kind bind."""
    k = {name: jnp.asarray(changes.get(name, 1.0), float) for name in KNOBS}
    spread, position = np.array([0.6, 1.0, 1.5]), np.array([1.0, 0])
    spring, friction = np.array([[0.0, 1], [-1, 0]]), np.diag([0.0, -1])
    first = control.Stage(
        A=lambda t: spring + k["A"] * jnp.sin(t) * friction,
        B=lambda t: k["B"] * jnp.array([[0.2 * t], [1.0]]),
        horizon=1.5 * k["horizon"],
        cost=Integral(
            Q=k["Q"] * np.diag([0.2, 0]), R=lambda t: k["R"] * (0.1 + 0.1 * t) * np.eye(1), r=np.ones(1) / 20
        ),
        constraints=[Constraint(Integral(R=np.eye(1), Q_final=0.1 * np.eye(2)), 0.45 * k["budget"])],
        initial=k["initial"] * np.array([0.3, -0.2]),
        drift=lambda t: k["drift"] * jnp.array([0.05, 0.1 * jnp.cos(t)]),
        control_upper=lambda t: k["limit"] * (0.75 + 0.1 * t),
    )
    second = control.Stage(
        A=lambda t: spring[None] + (1 + 0.2 * t) * k["A"] * spread[:, None, None] * friction[None],
        B=k["B"] * np.array([[0.3, 0], [0.2, 1]]),
        horizon=k["horizon"],
        cost=Integral(
            Q=lambda t: k["Q"] * spread[:, None, None] * jnp.array([[[1, 0.3], [0.1, 0.2 * t]]]),
            R=k["R"] * np.array([[0.3, 0.1], [0.1, 0.2]]),
            q=lambda t: -k["q"] * t * position,
            r=k["r"] * np.outer(spread, [0.1, -0.1]),
            Q_final=k["final"] * np.diag([0.0, 1]),
            q_final=-k["final"] * np.outer(spread, position) / 4,
        ),
        constraints=[
            # The three ways to be linked: by scenario and time, by scenario alone, and alike in all scenarios.
            Constraint(
                Integral(R=0.2 * np.eye(2), q=-position),
                np.array([-1.25, -1.2, -1.2]),
                Integral(q=lambda t: -k["link"] * jnp.outer(jnp.cos(spread * t / 2), position)),
            ),
            Constraint(
                Integral(Q=np.diag([0.1, 1.0]), R=np.eye(2)),
                k["budget"] * (0.7 + 0.3 * spread),
                Integral(r=0.2 * k["link"] * spread[:, None], q_final=np.outer(spread, [0, 0.1])),
            ),
            Constraint(Integral(q_final=np.array([0, -1.0])), 0.03, Integral(q=lambda t: 0.1 * t * position)),
        ],
        initial=np.outer(spread - 1, [0.0, 0.2]),
        drift=k["drift"] * np.outer(spread, [0, -0.1]),
        state_upper=k["wall"] * np.array([1.0, 1e20]),
        control_lower=-k["limit"] * np.outer(spread, [0.05, 1]),
        continues=True,
    )
    return first, second


def solve(stages, **options):
    return control.solve(*stages, PROBABILITIES, steps=STEPS, **options)


def variables(path):
    """In the order of the transcription."""
    batch = path.states.shape[:-2]
    return np.concatenate([path.states.reshape(*batch, -1), path.controls.reshape(*batch, -1)], axis=-1)


@dataclasses.dataclass
class _Scenario:
    k: int
    times: np.ndarray
    n: int
    m: int

    def at(self, value, t, shape, absent=0.0):
        value = np.asarray(absent if value is None else value(t) if callable(value) else value)
        return np.broadcast_to(value[self.k] if value.ndim > len(shape) else value, shape)

    @property
    def middles(self):
        return (self.times[1:] + self.times[:-1]) / 2

    def integral(self, terms):
        n, m, h = self.n, self.m, self.times[1] - self.times[0]
        nodes = list(zip(h * np.r_[0.5, np.ones(len(self.times) - 2), 0.5], self.times, strict=True))
        Q, q = ([w * self.at(c, t, shape) for w, t in nodes] for c, shape in ((terms.Q, (n, n)), (terms.q, (n,))))
        R, r = ([h * self.at(c, t, shape) for t in self.middles] for c, shape in ((terms.R, (m, m)), (terms.r, (m,))))
        Q[-1] += self.at(terms.Q_final, None, (n, n))
        q[-1] += self.at(terms.q_final, None, (n,))
        return scipy.linalg.block_diag(*Q, *R), np.concatenate(q + r)

    def dynamics(self, stage):
        n, m, steps = self.n, self.m, len(self.middles)
        states, controls = -np.eye((steps + 1) * n), np.zeros(((steps + 1) * n, steps * m))
        b = [-self.at(stage.initial, None, (n,))]
        for i, t in enumerate(self.middles):
            top = np.c_[self.at(stage.A, t, (n, n)), self.at(stage.B, t, (n, m)), self.at(stage.drift, t, (n,))]
            flow = scipy.linalg.expm((self.times[1] - self.times[0]) * np.r_[top, np.zeros((m + 1, n + m + 1))])[:n]
            rows = slice((i + 1) * n, (i + 2) * n)
            states[rows, i * n : (i + 1) * n], controls[rows, i * m : (i + 1) * m] = flow[:, :n], flow[:, n:-1]
            b.append(-flow[:, -1])
        return np.c_[states, controls], np.concatenate(b)

    def bound(self, states, controls, absent):
        on_states = [self.at(states if i else None, t, (self.n,), absent) for i, t in enumerate(self.times)]
        return np.concatenate(on_states + [self.at(controls, t, (self.m,), absent) for t in self.middles])

    def fields(self, stage, before=None):
        P, q = self.integral(stage.cost)
        Ps, As = zip(*(self.integral(constraint.own) for constraint in stage.constraints), strict=True)
        fields = [q, P, *self.dynamics(stage), Ps, As, [self.at(c.bound, None, ()) for c in stage.constraints]]
        fields.append(self.bound(stage.state_lower, stage.control_lower, -np.inf))
        fields.append(self.bound(stage.state_upper, stage.control_upper, np.inf))
        if before is None:
            return [*map(np.array, fields), None, None]
        linked = np.array([before.integral(c.first or Integral())[1] for c in stage.constraints])
        handover, end = np.zeros((len(fields[2]), linked.shape[1])), len(before.times) * before.n
        if stage.continues:
            handover[: self.n, end - self.n : end] = np.eye(self.n)
        return [*map(np.array, fields), handover, linked]


def transcribe(first, second):
    def scenario(stage, k, steps, start):
        B = stage.B(0.0) if callable(stage.B) else stage.B
        return _Scenario(k, start + np.linspace(0, float(stage.horizon), steps + 1), *B.shape[-2:])

    def stage(q, P, E, e, Ps, As, b, lower, upper, handover, linked):
        return sq.Stage(sq.Cost(q, P), sq.Linear(E, e, handover), None, sq.Quadratic(Ps, As, b, linked), lower, upper)

    start = float(first.horizon) if second.continues else 0
    each = [
        scenario(second, k, STEPS[1], start).fields(second, scenario(first, k, STEPS[0], 0))
        for k in range(len(PROBABILITIES))
    ]
    stacked = map(np.array, zip(*each, strict=True))
    return sq.Problem(stage(*scenario(first, 0, STEPS[0], 0).fields(first)), stage(*stacked), PROBABILITIES)
