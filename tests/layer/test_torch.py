"""The layer from PyTorch, against closed forms and finite differences."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import jax
import pytest

import sqccqp_jax as sq

torch = pytest.importorskip("torch")

from sqccqp_jax.torch import Layer  # noqa: E402
from sqccqp_jax.torch._bridge import Call  # noqa: E402
from sqccqp_jax.torch._programs import Program  # noqa: E402

x, point, radius = cp.Variable(3), cp.Parameter(3, name="point"), cp.Parameter(nonneg=True, name="radius")
BALL = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= radius]), [point, radius], [x])

order, sold, demand = cp.Variable(name="order"), cp.Variable(name="sold"), cp.Parameter(name="demand")
DAY = cp.Problem(cp.Maximize(3 * sold - order), [sold <= order, sold <= demand, sold >= 0])
SHOP = Layer(DAY, [demand], [order, sold], [order])


def tensor(values, **options):
    return torch.tensor(values, **{"dtype": torch.float64, "requires_grad": True} | options)


def close(found, expected, atol=1e-6):
    torch.testing.assert_close(found, expected, atol=atol, rtol=0)


def by_layer(points, size):
    return BALL(points, size).variables[0]


def by_formula(points, size):
    return points * (size / points.norm(dim=-1, keepdim=True)).clamp(max=1)


POINTS = [[3.0, -1, 2], [0.1, 0.2, -0.3], [-2, 0.5, 1]]


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float32, 1e-3), (torch.float64, 1e-7)])
def test_a_batch_in_its_own_precision_whatever_jax_was_told(dtype, atol):
    points = tensor(POINTS, dtype=dtype)
    with jax.enable_x64(dtype == torch.float32):
        found, expected = (each(points.mT, 1.5) for each in (by_layer, by_formula))
        close(found, expected, atol)
        close(*(torch.autograd.grad(each.sin().sum(), points) for each in (found, expected)), atol)


def test_results_are_tensors_and_programs_are_reused():
    demands, weights = tensor([20.0, 40, 60, 80]), tensor([0.25] * 4)
    result = SHOP(demands, probabilities=weights, tol=1e-9)
    assert result.status == sq.Status.SOLVED and not result.solution.gap.requires_grad
    close((result.variables[0], result.objective), (tensor(60.0), tensor(75.0)))
    result.objective.backward()
    close((demands.grad, weights.grad), (result.duals[1], 3 * result.variables[1] - 60))

    with jax.no_tracing(True):
        SHOP(demands * 2, probabilities=weights, tol=1e-10).objective.backward()
    with torch.no_grad():
        warm = SHOP(demands, probabilities=weights, warm_start=result.solution)
    assert not warm.objective.requires_grad and warm.solution.iterations < result.solution.iterations


def test_under_vmap():
    demands = tensor([[20.0, 40, 60, 80], [8, 1, 4, 2]]).mT
    result = torch.vmap(SHOP, in_dims=1)(demands)
    close(result.variables[0], tensor([60.0, 4]))
    close(torch.autograd.grad(result.variables[0].sum(), demands)[0].mT, tensor([[0.0, 0, 1, 0]] * 2))


TRANSFORMS = {
    "vmap of grad": lambda f: torch.vmap(torch.func.grad(lambda *both: f(*both).sin().sum(), (0, 1)), (0, None)),
    "jacrev": lambda f: lambda points, size: torch.func.jacrev(f)(points[0], size),
    "jacfwd": lambda f: lambda points, size: torch.func.jacfwd(f, 1)(points[0], size),
    "twice backward": lambda f: (
        lambda points, size: torch.autograd.functional.hessian(lambda p: f(p, size)[0], points[0])
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms(name):
    close(*(TRANSFORMS[name](each)(tensor(POINTS), tensor(1.5)) for each in (by_layer, by_formula)))


def test_under_compile():
    points, compiled = tensor(POINTS), torch.compile(lambda points: by_layer(2 * points, 1.5).sum(), backend="eager")
    close(*(torch.autograd.grad(each, points) for each in (compiled(points), by_formula(2 * points, 1.5).sum())))


def test_backward_does_not_solve_again_and_memory_is_shared():
    runs, pointers = [], []

    def cube(_, arrays):
        jax.debug.callback(lambda: runs.append(1))
        return arrays[0] ** 3

    def check(arrays, result):
        pointers.extend(each.unsafe_buffer_pointer() for each in (*arrays, result))

    given = tensor([1.0, 2])
    found = Call(Program(cube), None, check)([given])
    found.sum().backward()
    close(given.grad, 3 * given**2)
    assert runs == [1] and pointers == [given.data_ptr(), found.data_ptr()]


def test_writing_to_a_tensor_never_spoils_a_gradient():
    points = tensor(POINTS)
    (expected,) = torch.autograd.grad(2 * by_formula(points, 1.5).sum(), points)
    result = BALL(points, 1.5)
    with torch.no_grad():
        for leaf in jax.tree.leaves(result.solution):
            leaf.zero_()
    close(torch.autograd.grad(result.variables[0].mul_(2).sum(), points)[0], expected)

    moved = points + 0
    found = by_layer(moved, 1.5)
    moved.zero_()
    with pytest.raises(RuntimeError, match="inplace"):
        found.sum().backward()


def test_errors_and_warnings_are_those_of_the_jax_layer():
    with pytest.warns(sq.SolverWarning, match=r"sold <= demand, in scenario 1"):
        SHOP(tensor([20.0, -40, 60, 80]))
    close(SHOP.conflicts(tensor([20.0, -40, 60, 80]))[1][1], tensor(20.0), 1e-4)
    with pytest.raises(ValueError, match="radius is declared with `nonneg`"):
        BALL(tensor(POINTS), -1.0)
    with pytest.raises(ValueError, match=r"demand has a value of shape \(2, 4\).*torch.vmap"):
        SHOP(torch.ones(2, 4))
    with pytest.raises(ValueError, match="tol must be positive"):
        SHOP(torch.ones(4), tol=0)


def test_a_score():
    decided = tensor(50.0)
    score = SHOP.evaluate({order: decided}, [20.0, 40, 60, 80])
    close(score.outcomes, tensor([10.0, 70, 100, 100]))
    close(torch.autograd.grad(score.objective, decided)[0], tensor(0.5))


def test_a_tree_in_a_module_that_was_copied_and_pickled():
    layer = Layer(DAY, [demand], [order], stages=[[], [order], [demand]], parents=(2, 2))
    model = pickle.loads(pickle.dumps(copy.deepcopy(torch.nn.Sequential(layer))))
    close(model(tensor([20.0, 40, 60, 80])).variables[0], tensor([40.0, 80]))


def test_the_rest_of_the_package_needs_no_torch():
    """CVXPY imports it by way of some solvers, if they are installed. So here it is made to be absent."""
    code = "import sys; sys.modules['torch'] = None; import sqccqp_jax.cvxpy; import sqccqp_jax.torch"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stderr.endswith("sqccqp_jax.torch needs PyTorch: pip install torch\n")
