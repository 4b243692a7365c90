"""The helpers for control flow under vmap."""

import jax
import numpy as np
from helpers import close

from minimax_jax.numerics import when


def test_lazy_work_without_side_effects_is_skipped_under_vmap():
    """A counter with side effects would itself keep XLA from moving the work."""
    calls = []

    def work(v):
        calls.append(v)
        return v + 1

    def member(due, v):
        return when(due, lambda _: jax.pure_callback(work, v, v, vmap_method="expand_dims"), v)

    run = jax.jit(jax.vmap(member), compiler_options={"xla_disable_hlo_passes": ""})
    close(run(np.array([False, False]), np.zeros(2)), 0)
    assert not calls
    close(run(np.array([False, True]), np.zeros(2)), [0, 1])
