"""When progress counts as stopped, on scripted errors."""

import jax.numpy as jnp
import numpy as np
import pytest

from minimax_jax.control.progress import NEWTON_PACE, Progress
from minimax_jax.control.stopping import Measure


def follow(errors, moves=None):
    """The progress after each step."""
    one = jnp.ones(())
    progress, last, records = Progress.unknown(one), Measure(*[one] * len(Measure._fields)), []
    for step, error in enumerate(errors, 1):
        now = Measure(*[error * one] * len(Measure._fields))
        move, probed = one * (moves[step - 1] if moves else 1), jnp.array(False)
        progress = progress.advance(last, now, one, 0 * one, move, probed, jnp.int32(step), 1)
        last = now
        records.append(progress)
    return records


@pytest.mark.parametrize(
    ("errors", "first"),
    [
        (0.5 ** np.arange(12), None),
        ([1, 0.1, 0.1, 0.1, 0.1, 0.1], 4),
        ([1, 0.1, 0.099, 0.098, 0.097, 0.096], 4),
        ([1, 0.1, 5, 0.2, 0.1, 0.1], 4),
        ([1, 0.1, 5, 0.2, 0.01, 0.01], None),
        ([1, np.nan, np.nan, np.nan], 3),
    ],
    ids=["falling", "flat", "creeping", "back to its best", "recovered", "NaN"],
)
def test_progress_stops_after_three_steps_without_a_new_best(errors, first):
    stopped = (k for k, progress in enumerate(follow(errors)) if progress.stopped(NEWTON_PACE, k))
    assert next(stopped, None) == first


@pytest.mark.parametrize(
    ("last", "move", "expected"),
    [(1e-2, 1e-4, True), (1e-2, 5e-3, True), (1e-2, 9e-3, False), (1e-7, 1e-9, False)],
    ids=["quadratic", "halving", "wandering", "at rest"],
)
def test_steps_that_shrink_are_still_closing_in(last, move, expected):
    (progress,) = follow([1.0], [last])
    assert progress.closing_in(jnp.array(move)) == expected
