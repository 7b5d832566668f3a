from dataclasses import replace

import numpy as np
import pytest

from sqccqp_jax import control
from sqccqp_jax.control import Constraint, Integral

STAGE = control.Stage(np.eye(2), np.ones((2, 1)), 1.0, Integral(R=np.eye(1)))


def limited(**terms):
    return {"constraints": [Constraint(Integral(), 1.0, Integral(**terms))]}


@pytest.mark.parametrize(
    ("first", "second", "error", "message"),
    [
        ({"A": np.ones((2, 3))}, {}, ValueError, r"first\.A has shape \(2, 3\), but should have shape \(2, 2\)"),
        ({"B": np.ones(2)}, {}, ValueError, r"first\.B has shape \(2,\)"),
        ({"B": lambda t: t * np.ones((3, 1))}, {}, ValueError, r"first\.B has shape \(3, 1\)"),
        ({"cost": Integral(Q=np.ones((3, 2, 2)))}, {}, ValueError, r"first\.cost\.Q has shape \(3, 2, 2\)"),
        ({}, {"cost": Integral(R=np.eye(2))}, ValueError, r"second\.cost\.R has shape \(2, 2\).*\(3, 1, 1\)"),
        ({}, {"drift": np.ones((4, 2))}, ValueError, r"second\.drift has shape \(4, 2\)"),
        ({}, {"control_lower": np.ones(2)}, ValueError, r"second\.control_lower has shape \(2,\)"),
        ({}, {"horizon": np.ones(3)}, ValueError, r"second\.horizon has shape \(3,\)"),
        ({}, limited(q=np.ones(3)), ValueError, r"second\.constraints\[0\]\.first\.q has shape \(3,\)"),
        ({}, limited(Q=np.eye(2)), ValueError, r"first\.Q was given, but `first` must be linear"),
        (limited(q=np.ones(2)), {}, ValueError, "only the second stage's constraints"),
        ({"continues": True}, {}, ValueError, r"first\.continues"),
        ({}, {"A": np.eye(1), "B": np.eye(1), "continues": True}, ValueError, "needs as many states"),
        ({"A": None}, {}, ValueError, r"first\.A is required"),
        ({"A": 1j * np.eye(2)}, {}, ValueError, r"first\.A has dtype complex"),
        ({"cost": np.eye(2)}, {}, TypeError, r"first\.cost must be a control\.Integral"),
        ({"initial": lambda t: np.ones(2)}, {}, TypeError, r"first\.initial must be an array"),
        ({"A": lambda t: np.sin(t) * np.eye(2)}, {}, TypeError, r"first\.A cannot be traced"),
    ],
)
def test_errors_name_the_coefficient(first, second, error, message):
    with pytest.raises(error, match=message):
        control.solve(replace(STAGE, **first), replace(STAGE, **second), np.ones(3) / 3, steps=4)


@pytest.mark.parametrize(
    ("steps", "error"), [(0, ValueError), ((3, -1), ValueError), (2.5, TypeError), ((1, 2, 3), TypeError)]
)
def test_steps_must_be_counts(steps, error):
    with pytest.raises(error, match="steps must be"):
        control.solve(STAGE, STAGE, steps=steps)


def test_probabilities_need_a_second_stage():
    with pytest.raises(ValueError, match="no second stage"):
        control.solve(STAGE, None, np.ones(1), steps=4)
