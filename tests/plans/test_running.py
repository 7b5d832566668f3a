"""A running plan and its process: checks, memory, threads and Ctrl-C."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from bench.families import random_qcqp
from sqccqp_jax._native.plan.call import make_plan, run_plan
from sqccqp_jax._native.plan.rules import evaluate
from tests.kernels.problems import needs_kernels
from tests.plans.checks import as_plan

pytestmark = needs_kernels
follows_affinity = pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="XLA's threads follow the affinity")
ROOT = Path(__file__).parents[2]
Failure = jax.errors.JaxRuntimeError, ValueError
GIVEN = np.arange(12.0).reshape(3, 4), np.array([2, 0])


def mixed(x, i):
    return jax.lax.cond(x.sum() > 0, lambda: jnp.exp(x.T @ x)[i], lambda: x.at[i].add(1)[:2])


def plan_of(function, *arguments):
    jaxpr = jax.make_jaxpr(function)(*arguments)
    return make_plan(lambda b, given: evaluate(b, jaxpr, given), arguments)


@pytest.mark.parametrize(
    ("arguments", "results", "fault"),
    [
        ((GIVEN[0][:2], GIVEN[1]), [np.ones((2, 4))], "an argument has another size"),
        (GIVEN, [np.ones((2, 3))], "a result has another size"),
        (GIVEN[:1], [np.ones((2, 4))], "other arguments or results"),
    ],
)
def test_a_plan_is_checked_against_its_buffers(arguments, results, fault):
    with pytest.raises(Failure, match=fault):
        jax.block_until_ready(run_plan(plan_of(mixed, *GIVEN), arguments, results, {}))


def test_a_plan_with_any_wrong_field_is_refused_or_stays_in_bounds():
    """Under the sanitizers, this shows that the checks leave nothing out."""
    words = np.frombuffer(plan_of(jax.vmap(as_plan(mixed), (0, None)), np.stack([GIVEN[0]] * 9), GIVEN[1]), np.int64)
    run = jax.jit(lambda plan: run_plan(plan, [np.stack([GIVEN[0]] * 9), GIVEN[1]], [np.ones((9, 2, 4))], {}))
    outcomes = []
    for index in range(len(words)):
        for change in (1, -8, 2**62):
            try:
                jax.block_until_ready(run((words + change * (np.arange(len(words)) == index)).view(np.uint8)))
                outcomes.append("ran")
            except Failure as error:
                outcomes.append("refused" if "sqccqp_jax: " in str(error) else str(error))
    assert set(outcomes) == {"ran", "refused"}
    assert outcomes.count("refused") > len(words)


def test_running_out_of_memory_is_an_error_and_the_next_plan_runs():
    def total(x):
        return jnp.concatenate([jnp.broadcast_to(x, (2**40,)), x])[::3].max()

    with pytest.raises(Failure, match=r"out of memory: the solve needs at least \d{7} MB more"):
        jax.block_until_ready(as_plan(total)(np.ones(1)))
    np.testing.assert_allclose(as_plan(mixed)(*GIVEN), jax.jit(mixed)(*GIVEN))


def test_solves_from_many_threads_and_inside_a_busy_program_all_end_alike():
    problem = random_qcqp(700, 4, 4, 1, 2, 1)

    @jax.jit
    def busy(problems, matrix):
        return [sq.solve(each).x for each in problems], [(matrix + i) @ matrix for i in range(4)]

    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda _: busy([problem] * 4, np.ones((300, 300)))[0], range(12), timeout=300))
    np.testing.assert_array_equal(found, np.broadcast_to(sq.solve(problem).x, (12, 4, 4)))


ON_SOME_CORES = """
import hashlib, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, numpy as np, sqccqp_jax as sq
from bench.families import commitment, random_qcqp
large, small = (jax.tree.map(np.float32, random_qcqp(K, 6, 8, 1, 3, 2)) for K in (3001, 3))
batch = jax.tree.map(lambda leaf: np.multiply.outer(np.linspace(1, 1.1, 70, dtype="float32"), leaf), small)
found = jax.grad(lambda problem: sq.solve(problem).x.sum())(large), jax.vmap(sq.solve)(batch)
found += (sq.solve(commitment(4, 12), max_iter=3).x,)
print(hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(found))).hexdigest())
"""


@follows_affinity
def test_results_do_not_depend_on_the_number_of_threads():
    def digest(cores):
        return subprocess.check_output([sys.executable, "-c", ON_SOME_CORES, cores], cwd=ROOT)

    assert digest("1") == digest("64")


FULL_POOL = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np
from sqccqp_jax._native.regions import in_region
jax.config.update("jax_num_cpu_devices", devices := 2)

def add_up(x):
    turn = lambda _, x: in_region(lambda x: x + 1, jax.lax.pmean(x[0], "devices") + 0 * x)
    return jax.lax.fori_loop(0, 3000, turn, x)

mesh = jax.sharding.Mesh(jax.devices(), ("devices",))
run = jax.jit(jax.shard_map(add_up, mesh=mesh, in_specs=jax.P("devices"), out_specs=jax.P("devices"), check_vma=False))
print(int(run(np.zeros(devices * 100_000, np.float32))[-1]))
"""


@follows_affinity
def test_plans_end_when_all_threads_lead_one_and_calls_for_help_pile_up():
    assert subprocess.check_output([sys.executable, "-c", FULL_POOL], cwd=ROOT, timeout=120, text=True) == "3000\n"


ENDLESS = """
import os, signal, sys, time, jax, numpy as np
from sqccqp_jax._native.regions import in_region
run = jax.jit(lambda x, turns: in_region(lambda x, n: jax.lax.fori_loop(0, n, lambda _, x: x + 1, x), x, turns))
x = np.zeros(100_000, np.float32)
run(x, 1).block_until_ready()
started = time.perf_counter()
run(x, 10_000).block_until_ready()
two_seconds = int(20_000 / (time.perf_counter() - started))
if sys.argv[1] == "own handler":
    signal.signal(signal.SIGINT, lambda *_: print("noted"))
try:
    print("running", flush=True)
    try:
        print(run(x, two_seconds if sys.argv[1] == "own handler" else 2**31 - 1).block_until_ready()[0] == two_seconds)
    except Exception as error:  # Where JAX runs the call on this thread, its error comes just before the interrupt.
        assert "interrupted" in str(error)
except KeyboardInterrupt:
    time.sleep(0.2)
    before = time.process_time()
    time.sleep(0.3)
    print("idle" if time.process_time() - before < 0.05 else "busy", int(run(x, 2)[0]))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there are no such signals")
@pytest.mark.parametrize(("how", "printed"), [("usual", "idle 2\n"), ("own handler", "noted\nTrue\n")])
def test_ctrl_c_stops_the_work_unless_the_program_handles_it(how, printed):
    script = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler){ENDLESS}"
    with subprocess.Popen([sys.executable, "-c", script, how], cwd=ROOT, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "running\n"
            time.sleep(0.2)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == printed
        finally:
            child.kill()
