"""Seeded problems of awkward shapes, and the linear algebra of one iteration on them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from sqccqp_jax._backends.build import build
from sqccqp_jax._driver.validation import as_arrays, standardise
from sqccqp_jax._jax.devices import Devices
from sqccqp_jax._kkt.equations import KKT, Regularisation
from sqccqp_jax._kkt.layout import FlatLayout, Pair
from sqccqp_jax._kkt.scales import Magnitudes, Scales
from sqccqp_jax._kkt.system import Point, System, Units
from sqccqp_jax._native import library, routine_call

needs_kernels = pytest.mark.skipif(not routine_call.in_use(), reason=library.description())
WIDTHS = [width for width in (16, 32, 64) if width <= library.vector_bytes()]


def random_problem(seed, K, first, second, sparse=(False, False), varying=0.6, curved=True, expectations=0):
    """A stage's shape is (variables, equalities, inequalities, quadratic rows), and then the size of each cone.

    Each field varies by chance.
    """
    rng = np.random.default_rng(seed)

    def stage(shape, count, is_sparse):
        n, eq, ineq, quad, *cones = shape

        def normal(*shape):
            return rng.normal(size=(count, *shape) if count and rng.random() < varying else shape)

        def stored(matrix, rank, kept):
            indices = np.nonzero(kept)
            return sq.Sparse(matrix[..., *indices], indices, matrix.shape[-rank:]) if is_sparse else matrix

        def rows(height, width):
            return stored(normal(height, width), 2, rng.random((height, width)) < 3 / max(width, 1))

        def convex(*lead):
            """Not symmetric, and diagonally dominant."""
            kept = (rng.random((*lead, n, n)) < 2 / max(n, 1)) | np.eye(n, dtype=bool)
            return stored(np.tanh(normal(*lead, n, n)) / max(n, 1) + 2 * np.eye(n), len(lead) + 2, kept)

        def block(height):
            b = normal(height)
            return rows(height, n), b, rows(height, first[0]) if count and rng.random() < 0.8 else None

        def bound(far):
            return None if rng.random() < 0.3 else np.where(normal(n) > 1, far, np.sign(far))

        G, h, T = block(ineq)
        stage = sq.Stage(
            sq.Cost(normal(n), convex() if curved else None, P_diag=1 + normal(n) ** 2),
            eq=sq.Linear(*block(eq)),
            ineq=sq.Linear(G, np.where(h > 1, np.inf, h), T),
            quad=sq.Quadratic(convex(quad), *block(quad)) if quad else None,
            lower=bound(-np.inf),
            upper=bound(np.inf),
        )
        if not cones:
            return stage
        A, b, T = block(sum(cones))
        return dataclasses.replace(stage, cones=sq.Cones(A, b, cones, T))

    if second is None:
        return sq.Problem(stage(first, 0, sparse[0]))
    problem = sq.Problem(stage(first, 0, sparse[0]), stage(second, K, sparse[1]), rng.dirichlet(np.ones(K)))
    if not expectations:
        return problem
    A, b, T = (
        rng.normal(size=shape) for shape in ((K, expectations, second[0]), expectations, (expectations, first[0]))
    )
    return dataclasses.replace(problem, expectation=sq.Linear(A, b, T))


def stages_of(problem):
    return build(standardise(as_arrays(problem)))


def system_of(stages):
    layout, dtype = FlatLayout(stages, Devices()), stages[0].q.dtype
    v, rows = (
        [jnp.ones((1, array.shape[1]), dtype) for array in arrays]
        for arrays in zip(*((s.q, s.b) for s in stages), strict=True)
    )
    return System.of(layout, Units.of(layout, v, rows, jnp.ones((), dtype)), jnp.asarray(True))


def in_a_general_frame(system, point):
    """A point inside the cones, whose axes differ from cone to cone and lie along no row."""
    tangential = system.with_slack & ~system.inequality
    _, cones = system.cones.cold_start(point.slack)
    slack, dual = (jnp.where(tangential, 0.1 * jnp.sin(5 * rows), rows) for rows in (point.slack, point.dual))
    slack, dual, cones = cones.spectra(slack, dual)
    return Point(point.v, *cones.between(slack, dual, system.units.rows))


def linear_algebra(system, phase=0.0, by_scenario=True):
    """Every map and solve that kernels replace, at a patternless point. Much regularisation keeps them well posed."""

    def wave(like, offset):
        return jnp.asarray(np.cos(np.arange(like.size) ** 2 + offset), like.dtype)

    def pair(offset, phase):
        return Pair(wave(system.q, offset) + phase, jnp.where(system.present, wave(system.b, offset), 0))

    point_phase, rhs_phase = phase if isinstance(phase, tuple) else (phase, 0.0)
    (v, dual), direction = pair(1, point_phase), pair(2, rhs_phase)
    point = Point(v, 1.5 + wave(dual, 3), jnp.where(system.inequality, 1.5 + dual, dual))
    if system.has_cones:
        point = in_a_general_frame(system, point)
    Qv, *products = system.evaluate(v, dual, quadratic_share=0.5)
    one, quad_duals = jnp.ones((), system.dtype), system.quadratic_duals(point.dual)
    scales = Scales(system, point, Magnitudes(jax.tree.map(jnp.ones_like, direction), one, one, one))
    amount = 0.1 * one / system.settings.regularisation
    kkt = KKT.factor(scales, Qv, Regularisation(amount, one * amount), by_scenario=by_scenario)
    held = dataclasses.replace(kkt.factorisation, factors=(None, *kkt.factorisation.factors[1:]))
    return {
        "products": products,
        "magnitudes": system.unsigned().evaluate(jnp.abs(v), jnp.abs(dual), quadratic_share=1)[1:],
        "each alone": (
            system.cost_curvature(v),
            system.jacobian(None, v),
            system.adjoint(system.Q(v), dual),
            system.row_curvature(Qv, direction.v),
            system.dual_curvature(Qv, quad_duals),
            system.by_scenario([stage.probability for stage in system.stages]),
        ),
        "kkt": kkt.multiply(direction),
        "second order": system.second_order(direction.v, quad_duals),
        "solves": kkt.solve_each(direction, pair(4, 0.0)),
        "with x held": dataclasses.replace(kkt, factorisation=held).solve(direction) if by_scenario else None,
    }
