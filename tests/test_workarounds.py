import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sqccqp_jax._backends.dense_matrix import DenseMatrix
from sqccqp_jax._jax.workarounds import Appended, largest, while_loop


def test_a_constant_matrix_survives_fusion_with_a_sum():
    rng = np.random.default_rng(0)
    weights, bends = rng.uniform(size=(50, 2)), rng.uniform(size=(50, 2, 2208))

    @jax.jit
    def pull(weights, bends):
        return DenseMatrix.stack([jnp.ones((1, 2, 2208))]).adjoint(weights) + DenseMatrix((bends,)).adjoint(weights)

    np.testing.assert_allclose(pull(weights, bends), np.einsum("km,kmn->kn", weights, 1 + bends))


@pytest.mark.parametrize("size", [3, 40_000])
def test_one_nan_is_not_dropped_from_a_maximum(size):
    assert jax.jit(largest)(np.r_[1.0, np.nan, np.zeros(size)]) == np.inf


def test_members_of_a_batch_leave_a_loop_with_their_own_states():
    def halvings(value):
        def halve(state):
            value, count, record = state
            return value / 2, count + 1, Appended(record.array.at[count].set(value))

        return while_loop(lambda state: state[0] > 1, halve, (value, 0, Appended(jnp.zeros(4))))

    values, counts, record = jax.vmap(halvings)(np.array([0.5, 3, 16]))
    np.testing.assert_array_equal(values, [0.5, 0.75, 1])
    np.testing.assert_array_equal(counts, [0, 2, 4])
    assert [row[:count].tolist() for row, count in zip(record.array, counts, strict=True)] == [
        [],
        [3, 1.5],
        [16, 8, 4, 2],
    ]
