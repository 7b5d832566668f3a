"""The kernels keep lanes apart, and refuse bad tables."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from sqccqp_jax._kkt.packed import with_kernels
from sqccqp_jax._native.library import TARGET
from sqccqp_jax._native.routine import PANEL_PADDING, Panels, Routine, Slice, SparseColumns
from sqccqp_jax._native.windows import Grouping, Window, from_blocks
from tests.checks import all_sparse, changed, shortfall
from tests.kernels.problems import linear_algebra, needs_kernels, random_problem, stages_of, system_of

pytestmark = needs_kernels


def spoilt(matrices, index, value):
    matrices = matrices.copy()
    matrices[index, -1, -1] = value
    return matrices


@pytest.mark.parametrize("form", [lambda problem: problem, all_sparse], ids=["dense", "sparse"])
def test_a_bad_scenario_touches_no_other(form):
    problem = random_problem(0, 19, (3, 0, 1, 0), (6, 1, 2, 1), varying=1)

    @jax.jit
    def with_x_held(P):
        stages = stages_of(form(changed(problem, "second.cost.P", P)))
        system = system_of(stages)
        step = linear_algebra(with_kernels(system))["with x held"]
        return system.split(step.v)[1], stages[1].convexity(jnp.ones((1, 6)))[0]

    sound, _ = with_x_held(problem.second.cost.P)
    for index, value in [(0, np.nan), (5, -1e9), (18, np.nan), (18, -1e9)]:
        step, convex = with_x_held(spoilt(problem.second.cost.P, index, value))
        others = np.arange(19) != index
        np.testing.assert_array_equal(convex, others)
        np.testing.assert_array_equal(step[others], sound[others])
        assert not np.allclose(step[index], sound[index])


@pytest.mark.parametrize("K", [2, 10])
def test_a_bad_member_of_a_batch_touches_no_other(K):
    problem = random_problem(0, K, (3, 0, 1, 0), (4, 1, 2, 1), varying=1)

    @jax.jit
    @jax.vmap
    def step(P):
        system = system_of(stages_of(changed(problem, "second.cost.P", P)))
        return linear_algebra(with_kernels(system))["solves"][0].v

    batch = np.stack([problem.second.cost.P] * 11)
    sound, others = step(batch), np.arange(11) != 9
    batch[9] = spoilt(batch[9], 0, np.nan)
    np.testing.assert_array_equal(step(batch)[others], sound[others])
    assert np.isnan(step(batch)[9]).all()


@pytest.mark.parametrize(("count", "block"), [(8, 4), (11, 4), (3, 4), (5, 1)])
def test_blocks_hold_each_entry_where_the_kernels_look(count, block):
    array = jnp.arange(3.0 * count).reshape(count, 3)
    window, r = Window.in_blocks(array, block), Routine(Grouping.of(count, np.float64, 3, np.inf))
    r.add(r.result(3, block=1), r.read(window))
    np.testing.assert_array_equal(r.run()[0].vector.reshape(count, 3), array)
    np.testing.assert_array_equal(from_blocks(window.vector, count, 3, block), array)


def columns(**changes):
    tables = {"starts": [0, 2, 3], "nodes": [0, 1, 1], "update_starts": [0, 0, 1], "signs": [1, 1], "updates": [[0, 1]]}
    return SparseColumns(2, **{name: np.array(table) for name, table in (tables | changes).items()})


def past_the_last_turn(r, to, a):
    with r.repeat(4) as now:
        r.add(now(to, 1), now(a, 1))


FAULTS = {
    "a target past the end": lambda r, to, a: r.scatter(to, np.array([3]), a, np.array([0])),
    "a negative source": lambda r, to, a: r.sparse_matvec(to, np.array([0]), a, np.array([0]), a, np.array([-1])),
    "a long slice": lambda r, to, a: r.add(to, Slice(a.window, 1, 3)),
    "a small matrix": lambda r, to, a: r.matvec(to, a, a),
    "a written argument": lambda r, to, a: r.fill(a, 1),
    "a row past the end": lambda r, to, a: r.eliminate(to, a, columns(nodes=[0, 2, 1])),
    "falling starts": lambda r, to, a: r.eliminate(to, a, columns(starts=[0, 4, 3])),
    "an update past the end": lambda r, to, a: r.eliminate(to, a, columns(updates=[[0, 3]])),
    "a sweep past the end": lambda r, to, a: r.sweep(to, a, columns(nodes=[0, 3, 1]), down=True),
    "a repeat past the end": past_the_last_turn,
}


def run(write, entries=3):
    r = Routine(Grouping(1, np.float64))
    write(r, r.result(3), r.read(Window(jnp.array([4.0, 2, 3]), entries, 1)))
    return np.asarray(r.run()[0].vector)


def test_sound_tables_are_accepted():
    def factor(r, to, a):
        r.add(to, a)
        r.eliminate(to, r.scratch(1), columns())

    np.testing.assert_array_equal(run(factor), [1 / 4, 2, 1 / 2])


def counted_in_turns(r, to, a):
    with r.repeat(3) as now:
        r.add(total := r.scratch(1), now(a, 1))
        r.add(total, now(a, 1))
        r.add(now(to, 1), total)


FIRST_USES = {
    "nothing": (lambda r, to, a: None, [0, 0, 0]),
    "a part": (lambda r, to, a: r.add(to[1:2], a[:1]), [0, 4, 0]),
    "a part and then all": (lambda r, to, a: (r.add(to[1:2], a[:1]), r.add(to, a)), [4, 6, 3]),
    "every other entry": (lambda r, to, a: r.add(to[::2], a[:2]), [4, 0, 2]),
    "unwritten scratch": (lambda r, to, a: r.add(to, r.scratch(3)), [0, 0, 0]),
    "a permutation": (lambda r, to, a: r.scatter(to, np.array([2, 0, 1]), a, np.arange(3)), [2, 3, 4]),
    "a repeated target": (lambda r, to, a: r.scatter(to, np.array([2, 0, 2]), a, np.arange(3)), [2, 0, 7]),
    "an empty row": (
        lambda r, to, a: r.sparse_matvec(to, np.array([0, 0, 2]), a, np.arange(3), a, np.arange(3)),
        [20, 0, 9],
    ),
    "scratch in a repeat": (counted_in_turns, [8, 4, 6]),
}


@pytest.mark.parametrize("name", FIRST_USES)
def test_entries_start_as_zeros_whatever_the_memory_held(name):
    def spoil(r, to, a):
        r.fill(r.scratch(100), np.nan)
        r.fill(to, np.nan)

    write, expected = FIRST_USES[name]
    assert np.isnan(run(spoil)).all()
    np.testing.assert_array_equal(run(write), expected)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_routine_is_checked_before_it_runs(fault):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="reaches outside a window"):
        run(FAULTS[fault])


def test_panels_with_any_wrong_index_are_refused_or_stay_in_bounds():
    """Under the sanitizers, this shows that the checks leave nothing out. The matrix is [4 2 0; 2 3 1; 0 1 2]."""
    tables = [0, 1, 2, 3], [0, 2, 4, 5], [0, 2, 4, 5], [0, 0, 1, 2], [0, 1], [1, 1, 0], [0, 1, 1, 2, 2], [0, 1, 1, 1]

    def solve(tables):
        r, panels = Routine(Grouping(1, np.float64)), Panels(2, *map(np.array, tables))
        given, x, border = r.read(Window(jnp.array([4.0, 2, 3, 1]), 4, 1)), r.result(3), r.scratch(1)
        r.add((factor := r.scratch(4 + PANEL_PADDING))[:4], given)
        r.factor_panels(factor, border, r.scratch(1), panels)
        r.add(x[:2], given[:2])
        r.sweep_panels(x, factor, panels, down=True)
        r.sweep_panels(x, factor, panels, down=False)
        r.add(x[2:], border)
        return np.asarray(r.run()[0].vector)

    np.testing.assert_array_equal(solve(tables), [1, 0, -1 / 2])
    outcomes = []
    for which, table in enumerate(tables):
        for index, change in itertools.product(range(len(table)), (1, -1, 50)):
            wrong = np.add(table, change * (np.arange(len(table)) == index))
            try:
                solve([*tables[:which], wrong, *tables[which + 1 :]])
                outcomes.append("ran")
            except (jax.errors.JaxRuntimeError, ValueError, IndexError):
                outcomes.append("refused")
    assert outcomes.count("refused") > 2 * outcomes.count("ran") > 0


def test_a_window_must_lie_in_its_buffer():
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="outside its buffer"):
        run(lambda r, to, a: r.add(to, a), entries=4)


def test_an_exported_program_has_no_kernels_and_the_same_answers():
    def decision(demand):
        return sq.solve(shortfall(demand)).x[0]

    demands, step = np.array([[2.0, 4], [1, 7]]), jax.jit(jax.vmap(jax.value_and_grad(decision)))
    assert TARGET in step.lower(demands).as_text()
    exported = jax.export.export(step)(demands)
    assert TARGET not in exported.mlir_module()
    for values, gradients in (step(demands), exported.call(demands)):
        np.testing.assert_allclose(values, [1.5, 7 / 3], atol=1e-8)
        np.testing.assert_allclose(gradients, [[1 / 4, 1 / 4], [0, 1 / 3]], atol=1e-8)
