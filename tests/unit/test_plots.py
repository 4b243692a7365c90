"""Plots of a stored solution."""

import jax
import numpy as np
import pytest
from helpers import stored_by
from matplotlib.figure import Figure

from minimax_jax import plot

SOLUTIONS = stored_by(2)["solutions"]


def test_one_solution_is_drawn_on_the_given_axes_without_a_legend():
    axes, solution = Figure().subplots(), SOLUTIONS["converged"]
    assert plot.convergence(solution, ax=axes) is axes and axes.get_legend() is None
    assert axes.lines[0].get_ydata()[-1] == solution.gap


def test_what_cannot_be_drawn_is_named():
    with pytest.raises(ValueError, match="must have a history"):
        plot.convergence(SOLUTIONS["failed"])
    with pytest.raises(ValueError, match="holds a batch"):
        plot.convergence(jax.tree.map(lambda a: np.stack([a, a]), SOLUTIONS["converged"]))
