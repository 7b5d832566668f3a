import jax
import jax.numpy as jnp
import numpy as np

from sqccqp_jax._backends.dense_matrix import DenseMatrix


def test_a_constant_matrix_survives_fusion_with_a_sum():
    rng = np.random.default_rng(0)
    weights, bends = rng.uniform(size=(50, 2)), rng.uniform(size=(50, 2, 2208))

    @jax.jit
    def pull(weights, bends):
        return DenseMatrix.stack([jnp.ones((1, 2, 2208))]).adjoint(weights) + DenseMatrix((bends,)).adjoint(weights)

    np.testing.assert_allclose(pull(weights, bends), np.einsum("km,kmn->kn", weights, 1 + bends))
