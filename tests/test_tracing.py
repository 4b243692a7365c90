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
from helpers import close, failing, q, summed_q
from jax import lax
from jax.scipy.special import kl_div, xlogy

import minimax_jax as mj
from minimax_jax import minimax_solve
from minimax_jax.tracing import identity
from minimax_jax.tracing.program import trace

POINT = (jax.ShapeDtypeStruct((2,), float),)


@pytest.fixture
def compilations(caplog):
    """A function that counts the solvers compiled so far."""
    with jax.check_tracer_leaks(False), jax.log_compiles():
        yield lambda: caplog.text.count("Compiling jit(_solve)")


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


def looped(body):
    return lambda x: lax.scan(body, jnp.zeros(()), x)[0]


HELPERS = {
    "vmap": lambda read: jax.vmap(lambda t: (t - read()) ** 2),
    "checkpoint": lambda read: jax.checkpoint(lambda x: (x - read()) ** 2),
    "scan": lambda read: looped(lambda total, t: (total + (t - read()) ** 2, None)),
}


@pytest.mark.parametrize("build", HELPERS.values(), ids=HELPERS)
def test_a_helper_that_was_built_once_reads_the_new_setting(build, compilations):
    settings = {}
    helper = build(lambda: settings["target"])

    def h(x):
        return jnp.sum(helper(x))

    for target in (1.0, 2.0, 1.0):
        settings["target"] = target
        close(mj.minimize(h, np.zeros(2)).x, target)
    assert compilations() <= 2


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


def sloped(slope, kind):
    """Σx², with a custom rule that claims the derivative 2x − slope."""
    if kind == "jvp":
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda x, dx: (square(*x), (2 * x[0] - slope) * dx[0]))
    else:
        square = jax.custom_vjp(lambda x: x**2)
        square.defvjp(lambda x: (x**2, x), lambda x, g: ((2 * x - slope) * g,))
    return lambda x: jnp.sum(square(x))


def curved(curvature):
    """Σx², whose gradient has a custom rule of its own."""
    double = jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda x, dx: (double(*x), curvature * dx[0]))
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda x, dx: (square(*x), double(*x) * dx[0]))
    return lambda x: jnp.sum(square(x))


# Each makes a new closure from an array or a number.
CLOSURES = {
    "relu": lambda a: lambda x: jnp.sum(jax.nn.relu(x - a) ** 2),
    "xlogy": lambda a: lambda x: jnp.sum(xlogy(x, x * a)),
    "kl_div": lambda a: lambda x: jnp.sum(kl_div(x, a * jnp.ones(2))),
    "scan": lambda a: looped(lambda total, t: (total + jnp.sum((t - a) ** 2), None)),
    "cond": lambda a: lambda x: lax.cond(x[0] > 0, lambda: jnp.sum(x * a), lambda: x @ x),
    "checkpoint": lambda a: jax.checkpoint(lambda x: jnp.sum(jax.nn.softplus(x * a))),
    "jit": lambda a: jax.jit(lambda x: jnp.sum(jax.jit(lambda v: v * a)(x))),
    "solve": lambda a: lambda x: x @ jnp.linalg.solve(jnp.eye(2) * jnp.sum(a), x),
    "scatter": lambda a: lambda x: jnp.sum(x.at[np.array([0, 0])].add(a) ** 2),
    "reduce": lambda a: lambda x: lax.reduce(x * a, 0.0, lambda u, v: u + v, (0,)),
}


@pytest.mark.parametrize("closure", CLOSURES.values(), ids=CLOSURES)
def test_closures_differ_by_their_numbers_and_not_by_their_arrays(closure):
    def traced(a):
        return trace(closure(a), POINT, ())

    first, second, x = traced(np.ones(2)), traced(np.full(2, 3.0)), jnp.array([4.0, 5])
    assert first.program == second.program
    shared = type(first)(first.program, second.closed_over, second.data)
    close(shared(x), closure(np.full(2, 3.0))(x), 1e-12)
    assert traced(1.0).program == traced(1.0).program != traced(2.0).program


RULES = {
    "jvp": lambda a: sloped(a, "jvp"),
    "vjp": lambda a: sloped(a, "vjp"),
    "second derivative": curved,
    "within jit": lambda a: jax.jit(sloped(a, "jvp")),
    "within scan": lambda a: looped(lambda total, t: (total + sloped(a, "vjp")(t), None)),
    "jit within scan": lambda a: looped(jax.jit(lambda total, t: (total + jnp.sum(t * a), None))),
}


@pytest.mark.parametrize("closure", RULES.values(), ids=RULES)
def test_what_is_nested_in_a_program_tells_it_apart(closure):
    def program(a):
        return trace(closure(a), POINT, ()).program

    assert program(1.0) == program(1.0) != program(2.0)
    if closure is not RULES["within scan"]:
        assert program(np.ones(2)) == program(np.ones(2)) != program(np.array([1.0, 2]))


def test_a_solve_follows_the_rule_that_it_was_given(compilations):
    for slope in (2.0, 6.0, 2.0):
        close(mj.minimize(sloped(slope, "vjp"), np.zeros(2)).x, slope / 2)
    assert compilations() == 2


def test_an_equinox_model_compiles_once(compilations):
    inputs = np.array([1.0, -1])
    for seed in (0, 0, 1):
        model = equinox.nn.MLP(2, 2, 3, 1, key=jax.random.key(seed))
        solution = mj.minimize(lambda x, model=model: jnp.sum((x - model(inputs)) ** 2), inputs)
        close(solution.x, model(inputs))
    assert compilations() == 1


def test_a_model_as_the_start_is_refused_with_the_leaf_and_the_remedy():
    model = equinox.nn.MLP(2, 2, 3, 1, key=jax.random.key(0))
    with pytest.raises(TypeError, match=r"x0\.activation is of type .*equinox\.partition"):
        mj.minimize(lambda model: jnp.sum(model(jnp.ones(2)) ** 2), model)


class Model:
    def __init__(self, target):
        self.target = np.full(2, target)

    @property
    def unused(self):
        raise AssertionError("f does not read this")

    def loss(self, x):
        return jnp.sum((x - self.target) ** 2)


def test_the_rule_of_logaddexp_is_not_traced_again(monkeypatch):
    def h(x):
        return jnp.sum(jnp.logaddexp(0, x))

    with jax.check_tracer_leaks(False):  # which would turn JAX's caches off
        first = [trace(h, POINT, ()).program for _ in range(2)][0]
        monkeypatch.setattr(identity, "_rule", lambda *_: pytest.fail("traced again"))
        assert trace(h, POINT, ()).program == first


@pytest.mark.parametrize("function", [jnp.square, jax.nn.softplus, lambda x: x**2])
def test_rules_for_one_function_differ(function):
    def program(slope):
        ruled = jax.custom_jvp(function)
        ruled.defjvp(lambda x, dx: (function(*x), slope * dx[0]))
        return [trace(lambda x: jnp.sum(ruled(x)), POINT, ()).program for _ in range(3)][-1]

    assert program(1.0) == program(1.0) != program(2.0)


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
            mj.problems.matrix_game(np.eye(3, 5) + shift).solve()
    (message,) = (record.getMessage() for record in caplog.records if record.name == "minimax_jax")
    assert "3 entries of x, 5 of y and 2 constraint rows" in message
    assert "zero in x, zero in y, with a constant coupling" in message
    assert "y eliminated, because its block is diagonal" in message
