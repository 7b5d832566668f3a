"""A newsvendor in SMPS format: buy at 1, then sell at 3 no more than the stock or the demand."""

import jax
import numpy as np

CORE = """\
NAME news
ROWS
 N cost
 L shelf
 L stock
 L demand
COLUMNS
 buy cost 1 shelf 1
 buy stock -1
 sell cost -3 stock 1
 sell demand 1
RHS
 rhs shelf 500 demand 100
ENDATA
"""
TIME = """\
TIME news
PERIODS
 buy shelf first
 sell stock second
ENDATA
"""
STOCH = """\
STOCH news
INDEP DISCRETE
 rhs demand 60 second 0.25
 rhs demand 100 second 0.5
 rhs demand 140 second 0.25
ENDATA
"""
OPTIMUM = 100 - 3 * (0.25 * 60 + 0.75 * 100)

CONE = """\
NAME cone
ROWS
 N cost
 L reach
COLUMNS
 x cost -0.5
 cap cost 0.01
 t cost 1
BOUNDS
 FR bnd x
 UP bnd t 50
QCMATRIX reach
 x x 4
 t t -4
CSECTION size 0 QUAD
 cap
 x
ENDATA
"""
"""Minimise −x/2 + |x|/100 + E t, where 4 x² − 4 t² is at most a random right-hand side."""
CONE_TIME = "TIME\nPERIODS\n x cost first\n t reach second\nENDATA"

STORE = """\
NAME store
ROWS
 N cost
 G d1
 G d2
 G d3
COLUMNS
 x0 cost 1 d1 1
 x0 d2 0.5 d3 1
 x1 cost 2 d1 1
 x1 d2 1 d3 0.25
 x2 cost 3 d2 1
 x2 d3 1
 x3 cost 5 d3 1
RHS
 rhs d1 4 d2 5
 rhs d3 6
BOUNDS
 UP bnd x0 3
 UP bnd x2 9
ENDATA
"""
"""Four purchases, each dearer than the last, meet three demands. Every row reaches back to the root."""
STORE_TIME = "TIME store\nPERIODS\n x0 cost T0\n x1 d1 T1\n x2 d2 T2\n x3 d3 T3\nENDATA"


def cone_files(low=-4, high=-36):
    return {"core": CONE, "time": CONE_TIME, "stoch": stoch(f"INDEP\n RHS reach {low} 0.25\n RHS reach {high} 0.75")}


def stoch(body):
    return f"STOCH news\n{body}\nENDATA\n"


def write(folder, core=CORE, time=TIME, stoch=STOCH):
    """Writes a triple, leaving out any member that is None, and returns its folder."""
    for extension, content in {"cor": core, "tim": time, "sto": stoch}.items():
        if content is not None:
            (folder / f"news.{extension}").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_array_equal, actual, expected)
