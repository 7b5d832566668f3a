"""The kernels against the JAX code that defines them, in each instruction set that this processor has."""

import dataclasses
import functools

import chex
import jax
import numpy as np
import pytest

from bench.families import random_tree
from sqccqp_jax._backends.sparse import ordering
from sqccqp_jax._kkt.packed import with_kernels
from sqccqp_jax._native import library
from sqccqp_jax.control import _discretise, _sample
from tests.checks import all_sparse
from tests.control import cases
from tests.kernels.problems import WIDTHS, linear_algebra, needs_kernels, random_problem, stages_of, system_of

pytestmark = needs_kernels
BOTH, SECOND, FIRST = (True, True), (False, True), (True, False)
SHAPES = {
    "one stage": (1, (7, 2, 3, 2), None),
    "one scenario": (1, (3, 1, 1, 1), (5, 1, 2, 1)),
    "too few to fill the lanes": (3, (3, 0, 2, 0), (6, 2, 0, 2)),
    "whole groups": (16, (2, 0, 0, 0), (9, 3, 4, 1)),
    "a last group of one": (33, (5, 1, 1, 1), (4, 0, 3, 0)),
    "no rows": (11, (2, 0, 0, 0), (3, 0, 0, 0)),
    "single variables": (9, (1, 0, 1, 0), (1, 1, 2, 1)),
    "many rows": (13, (3, 1, 20, 1), (4, 1, 30, 2)),
    "large blocks": (2, (150, 9, 40, 1), (70, 35, 3, 0)),
    "a long x": (9, (140, 0, 0, 0), (5, 2, 2, 0)),
    "a long x and many rows": (9, (140, 0, 0, 0), (2, 0, 12, 0)),
    "many tasks, in blocks": (1003, (4, 0, 1, 0), (8, 1, 3, 2)),
    "blocks of one vector": (161, (2, 0, 0, 0), (42, 2, 6, 0)),
}
CASES = {name: (*shape, {}) for name, shape in SHAPES.items()} | {
    "shared matrices": (10, (9, 1, 1, 0), (4, 1, 2, 1), {"varying": 0}),
    "a diagonal cost": (10, (3, 1, 1, 0), (7, 2, 2, 0), {"curved": False}),
    "a diagonal cost and many rows": (10, (3, 0, 0, 0), (2, 0, 25, 0), {"curved": False}),
    "sparse, one stage": (1, (90, 20, 30, 3), None, {"sparse": BOTH}),
    "sparse, with tails and in blocks": (83, (40, 5, 9, 1), (60, 20, 20, 3), {"sparse": BOTH}),
    "sparse, under a dense first stage": (21, (30, 1, 1, 0), (12, 2, 3, 0), {"sparse": SECOND, "curved": False}),
    "sparse, over dense scenarios": (3, (30, 4, 4, 1), (4, 1, 1, 1), {"sparse": FIRST}),
    "sparse, no rows": (9, (2, 0, 0, 0), (3, 0, 0, 0), {"sparse": BOTH}),
    "cones, one stage": (1, (7, 1, 2, 1, 3, 1, 4), None, {}),
    "cones in both stages": (13, (4, 1, 1, 1, 3), (6, 1, 2, 1, 2, 4, 4), {}),
    "cones and many rows": (9, (3, 0, 1, 0), (3, 0, 9, 0, 5, 3), {"varying": 0}),
    "sparse cones in both stages": (11, (20, 2, 2, 1, 3, 3), (25, 3, 4, 1, 4, 2), {"sparse": BOTH}),
    "long sparse cones": (5, (70, 2, 2, 0, 60), (80, 3, 4, 1, 70, 3), {"sparse": BOTH}),
    "a long sparse cone over dense scenarios": (9, (70, 2, 2, 0, 60), (4, 1, 1, 0, 3), {"sparse": FIRST}),
    "rows in expectation": (10, (3, 1, 1, 1), (5, 1, 2, 1), {"expectations": 2}),
    "sparse, in expectation, with cones": (9, (9, 1, 1, 0), (12, 2, 3, 0, 3), {"sparse": BOTH, "expectations": 1}),
}


def assert_agree(monkeypatch, stages_from, data, transform=lambda function: function, *arguments):
    def run(algebra):
        return jax.jit(transform(lambda data, *phase: algebra(system_of(stages_from(data)), *phase)))(data, *arguments)

    def packed(width, system, phase=0.0):
        # The flat vectors keep the widest layout, so narrower kernels also meet blocks that are not their own.
        with monkeypatch.context() as patch:
            blocks = [stage.block for stage in system.stages]
            patch.setattr(library, "vector_bytes", lambda: width)
            system = with_kernels(system)
            stages = [dataclasses.replace(s, plain_block=b) for s, b in zip(system.stages, blocks, strict=True)]
            return linear_algebra(dataclasses.replace(system, stages=tuple(stages)), phase)

    expected = run(linear_algebra)
    chex.assert_tree_all_finite(expected)
    for width in WIDTHS:
        for (path, found), wanted in zip(
            jax.tree.leaves_with_path(run(functools.partial(packed, width))), jax.tree.leaves(expected), strict=True
        ):
            limit = np.finfo(wanted.dtype).eps * 2000 * (1 + np.abs(wanted).max(initial=0))
            np.testing.assert_allclose(found, wanted, 0, limit, err_msg=f"{jax.tree_util.keystr(path)}, {width} bytes")


@pytest.mark.parametrize("name", CASES)
def test_maps_and_solves(name, monkeypatch):
    *shape, options = CASES[name]
    assert_agree(monkeypatch, stages_of, random_problem(len(name), *shape, **options))


@pytest.mark.parametrize(("K", "dtype"), [(1, np.float64), (5, np.float64), (9, np.float32)])
def test_supernodes_in_both_stages(K, dtype, monkeypatch):
    monkeypatch.setattr(ordering, "_MANY_NODES", 50)
    problem = random_problem(K, K, (130, 40, 40, 1), (200, 90, 70, 2), BOTH)
    assert ordering.order(stages_of(problem)[1].graph()).supernodes
    assert_agree(monkeypatch, stages_of, jax.tree.map(dtype, problem))


def test_a_long_sparse_cone_gains_a_variable_in_each_stage():
    *shape, options = CASES[name := "long sparse cones"]
    system = system_of(stages_of(random_problem(len(name), *shape, **options)))
    framed = jax.eval_shape(lambda system: system.in_frame(system.cones.cold_start(system.b)[1]), system)
    assert [new.size - old.size for new, old in zip(framed.stages, system.stages, strict=True)] == [1, 1]


@pytest.mark.parametrize("sparse", [(False, False), BOTH])
def test_float32(sparse, monkeypatch):
    problem = random_problem(0, 19, (20, 2, 2, 1), (30, 4, 5, 1), sparse)
    assert_agree(monkeypatch, stages_of, jax.tree.map(np.float32, problem))


@pytest.mark.parametrize(("K", "sparse"), [(2, (False, False)), (10, (False, False)), (1, BOTH)])
def test_nested_batches_of_data_points_and_right_hand_sides(K, sparse, monkeypatch):
    problem = random_problem(1, K, (4, 1, 2, 1), (5, 1, 2, 1), sparse)
    batch = jax.tree.map(lambda leaf: np.multiply.outer([1, 1.1], leaf), problem)

    def nested(function):
        return jax.vmap(jax.vmap(jax.vmap(function, (None, (None, 0))), (None, (0, None))), (0, None))

    assert_agree(monkeypatch, stages_of, batch, nested, (np.linspace(0, 1, 5), np.array([0.0, 1, 2])))


@pytest.mark.parametrize("form", [lambda tree: tree, all_sparse], ids=["dense", "sparse"])
def test_trees_read_their_parents_and_sum_their_children(form, monkeypatch):
    tree = form(random_tree([3, 7, [*range(21), 4, 0, 4], 2], [2, 3, 4, 2, 3], 1, 1, 1))
    assert_agree(monkeypatch, stages_of, tree)


def test_a_batch_of_trees(monkeypatch):
    def batched(function):
        return jax.vmap(function, (None, 0))

    assert_agree(monkeypatch, stages_of, random_tree([3, 2], [2, 3, 2], 1, 1, 0), batched, np.linspace(0, 1, 9))


def riccati_stages(problem):
    return _discretise.discretise(_sample.usable(_sample.standardise(problem)), np.True_)


def test_riccati_sweeps(monkeypatch):
    assert_agree(monkeypatch, riccati_stages, _sample.sample(*cases.everything(), cases.PROBABILITIES, cases.STEPS))
