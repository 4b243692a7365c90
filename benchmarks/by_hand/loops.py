"""The compiled loop of a first-order method."""

import jax
import jax.numpy as jnp

from benchmarks.families import TOL


def iterate(step, start, judge, limit, stride=20, tol=TOL):
    """Take `step(t, state)` from t = 1 until `judge(state)`, a gap and an answer, meets `tol`."""

    def advance(carry):
        done, state, _ = carry
        state = jax.lax.fori_loop(0, stride, lambda k, s: step(done + k + 1.0, s), state)
        return done + stride, state, judge(state)

    def unfinished(carry):
        return (carry[0] < limit) & ~(carry[2][0] <= tol)

    blank = jax.tree.map(lambda a: jnp.full_like(a, jnp.inf), jax.eval_shape(judge, start))
    return jax.lax.while_loop(unfinished, advance, (0, start, blank))[2][1]
