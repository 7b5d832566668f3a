"""Running on the CPU what is traced for an accelerator."""

import contextlib

import jax

from sqccqp_jax._jax import targets

_in_every_key = jax.make_user_context(None)


@contextlib.contextmanager
def tracing_for(target):
    """Around whole solves, whose jits would otherwise reuse what they traced for the CPU."""
    with _in_every_key(target), targets.tracing_for(target):
        yield
