"""The function that is solved is f as it is now, and equal programs compile once."""

import collections
import gc
import logging
import types
import weakref

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse
from helpers import close, failing, looped, q, sampled, sloped, soak, summed_q

import minimax_jax as mj
from minimax_jax import minimax_solve


@soak
def test_new_args_do_not_compile_again(compilations):
    def f(x, y, a):
        return q(x, y, a) + 0.125

    for a in range(1, 21):
        close(minimax_solve(f, 0.0, 0.0, (a,)).x, a / 2)
    assert compilations() == 1


def test_a_fresh_closure_does_not_compile_again(caplog):
    def solve(a):
        return minimax_solve(lambda x, y: summed_q(x, y, a), np.zeros(2), np.zeros(2))

    solve(np.ones(2))
    with jax.check_tracer_leaks(False):
        solve(np.ones(2))
        with jax.log_compiles():
            solution = solve(np.full(2, 4.0))
    assert "Compiling" not in caplog.text
    close(solution.x, 2)


@soak
def test_changed_closure_is_not_served_from_the_cache():
    a, box = np.ones(2), {"shift": np.zeros(2)}

    def f(x, y):
        return summed_q(x, y, 1 * a + box["shift"])

    close(minimax_solve(f, np.zeros(2), np.zeros(2)).x, 0.5)
    a = np.full(2, 2.0)
    close(minimax_solve(f, np.zeros(2), np.zeros(2)).x, 1)
    a[:] = 4
    close(minimax_solve(f, np.zeros(2), np.zeros(2)).x, 2)
    box["shift"] = np.full(2, 2.0)
    close(minimax_solve(f, np.zeros(2), np.zeros(2)).x, 3)


@soak
def test_changed_attributes_and_aliases_are_not_served_from_the_cache():
    class Settings:
        a = np.ones(2)

    module, table = types.ModuleType("configuration"), {"one": np.ones(2), "two": np.full(2, 2.0)}
    module.b = table["chosen"] = table["one"]

    def solve(f=lambda x, y: summed_q(x, y, Settings.a + module.b + table["chosen"])):
        return 2 * minimax_solve(f, np.zeros(2), np.zeros(2)).x

    close(solve(), 3)
    Settings.a = table["two"]
    close(solve(), 4)
    module.b = table["two"]
    close(solve(), 5)
    table["chosen"] = table["two"]
    close(solve(), 6)


@soak
def test_other_changing_objects_are_not_served_from_the_cache():
    window, sparse = collections.deque([1.0], 1), scipy.sparse.csr_array([[1.0]])
    table = {"dates": np.array(["2025-01-01"], "datetime64[D]"), "shift": 1.0}
    shifted = jax.custom_jvp(lambda x: x - table["shift"])
    shifted.defjvp(lambda x, dx: (shifted(*x), *dx))

    def solve(h=lambda x: (shifted(x) - window[0] - sparse.toarray()[0, 0]) ** 2):
        return mj.minimize(h, 0.0).x

    close(solve(), 3)
    window.append(2.0)
    close(solve(), 4)
    sparse.data *= 2
    close(solve(), 5)
    table["shift"] = 2.0
    close(solve(), 6)


HELPERS = {
    "vmap": lambda read: jax.vmap(lambda t: (t - read()) ** 2),
    "checkpoint": lambda read: jax.checkpoint(lambda x: (x - read()) ** 2),
    "scan": lambda read: looped(lambda total, t: (total + (t - read()) ** 2, None)),
}


@pytest.mark.parametrize("name", sampled(HELPERS, "scan"))
def test_a_helper_that_was_built_once_reads_the_new_setting(name, compilations):
    settings = {}
    helper = HELPERS[name](lambda: settings["target"])

    def h(x):
        return jnp.sum(helper(x))

    for target in (1.0, 2.0, 1.0):
        settings["target"] = target
        close(mj.minimize(h, np.zeros(2)).x, target)
    assert compilations() == 1


@soak
def test_state_that_is_read_indirectly():
    module, table = types.ModuleType("configuration"), pandas.DataFrame({"a": [1.0], "b": [2.0]})
    module.shift, state, chosen, spare = 1.0, {"shift": 1.0}, [1.0], [1.0]

    class Loss:
        def __init__(self):
            self.shift = state["shift"]

    def shift_of(source):
        return source.shift

    def h(x):
        target = shift_of(module) + Loss().shift + sum(chosen) + table["a"].iloc[0]
        return jnp.sum((x - np.full(2, target)) ** 2)

    close(mj.minimize(h, np.zeros(2)).x, 4)
    changes = (
        lambda: setattr(module, "shift", 2.0),
        lambda: state.update(shift=2.0),
        lambda: chosen.append(spare.pop()),
        lambda: setattr(table, "columns", ["b", "a"]),
    )
    for expected, change in enumerate(changes, 5):
        change()
        close(mj.minimize(h, np.zeros(2)).x, expected)


@soak
def test_a_solve_follows_the_rule_that_it_was_given(compilations):
    for slope in (2.0, 6.0, 2.0):
        close(mj.minimize(sloped(slope, "vjp"), np.zeros(2)).x, slope / 2)
    assert compilations() == 2


@soak
def test_an_equinox_model_compiles_once(compilations):
    inputs = np.array([1.0, -1])
    for seed in (0, 0, 1):
        model = equinox.nn.MLP(2, 2, 3, 1, key=jax.random.key(seed))
        solution = mj.minimize(lambda x, model=model: jnp.sum((x - model(inputs)) ** 2), inputs)
        close(solution.x, model(inputs))
    assert compilations() == 1


class Model:
    def __init__(self, target):
        self.target = np.full(2, target)

    @property
    def unused(self):
        raise AssertionError("f does not read this")

    def loss(self, x):
        return jnp.sum((x - self.target) ** 2)


def test_models_are_freed():
    references = []
    for target in (1.0, 2.0, 3.0):
        model = Model(target)
        close(mj.minimize(model.loss, np.zeros(2)).x, target)
        references += [weakref.ref(model), weakref.ref(model.target)]
    del model
    jax.effects_barrier()
    gc.collect()
    assert not any(reference() is not None for reference in references)


def test_what_f_does_not_read_is_not_touched():
    class Huge:
        def __array__(self, *_, **__):
            raise AssertionError("f does not read this")

    model = Model(1.0)
    model.archive = Huge()
    close(mj.minimize(model.loss, np.zeros(2)).x, 1)


def test_a_concave_sum_in_a_reference_is_not_taken_for_a_line():
    def h(x):
        total = jax.new_ref(0.0)
        total[...] += -x @ x
        return total[...]

    solution = failing(
        mj.Status.NOT_CONVEX_CONCAVE, mj.minimize, h, np.zeros(2), x_set=mj.Box(-1, 1)
    )
    assert solution.gap == np.inf


def test_the_logger_speaks_once_for_each_compilation(caplog):
    with caplog.at_level(logging.INFO, "minimax_jax"), jax.check_tracer_leaks(False):
        for shift in (0.0, 1.0):
            jax.eval_shape(mj.problems.matrix_game(np.eye(3, 5) + shift).solve)
    (message,) = (record.getMessage() for record in caplog.records if record.name == "minimax_jax")
    assert "3 entries of x, 5 of y and 2 constraint rows" in message
    assert "zero in x, zero in y, with a constant coupling" in message
    assert "y eliminated, because its block is diagonal" in message
