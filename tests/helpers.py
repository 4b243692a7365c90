import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import minimax_jax as mj

ROOT = Path(__file__).parent.parent
SCRIPTS = ROOT / "tests" / "scripts"
SIMPLICES = {"x_set": mj.Simplex(), "y_set": mj.Simplex()}

soak = pytest.mark.soak


def sampled(cases, *kept):
    """Parameters, of which `make test` takes those that are `kept` and `make soak` the others.

    They are the keys of a dict, or else the entries of a list, which are kept by position.
    """
    keys = cases if isinstance(cases, dict) else range(len(cases))
    assert set(kept) <= set(keys)
    return [
        pytest.param(*(case if type(case) is tuple else [case]), marks=() if key in kept else soak)
        for key, case in zip(keys, cases, strict=True)
    ]


def q(x, y, a):
    """Its saddle point is x = y = a/2."""
    return (x - a) ** 2 / 2 + x * y - y**2 / 2


def summed_q(x, y, a):
    return jnp.sum(q(x, y, a))


def distance_to(x, y, c):
    return jnp.sum((x - c) ** 2) / 2 - y**2


def close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def failing(status, solve, *args, **options):
    """Solve outside jit, and check both the status and its warning."""
    with pytest.warns(RuntimeWarning, match=status.name):
        solution = solve(*args, **options)
    assert solution.status == status
    assert not solution.converged
    return solution


def start_python(*arguments, flags="", cwd=ROOT, path=ROOT):
    environment = os.environ | {
        "XLA_FLAGS": f"{os.environ['XLA_FLAGS']} {flags}".strip(),
        "PYTHONPATH": str(path),
        "JAX_CHECK_TRACER_LEAKS": "0",
    }
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(*processes, seconds=400):
    try:
        outputs = [process.communicate(timeout=seconds)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all(process.returncode == 0 for process in processes), "\n".join(outputs)
    return "\n".join(outputs)


def looped(body):
    return lambda x: lax.scan(body, jnp.zeros(()), x)[0]


def sloped(slope, kind):
    """Σx², with a custom rule that claims the derivative 2x − slope."""
    if kind == "jvp":
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda x, dx: (square(*x), (2 * x[0] - slope) * dx[0]))
    else:
        square = jax.custom_vjp(lambda x: x**2)
        square.defvjp(lambda x: (x**2, x), lambda x, g: ((2 * x - slope) * g,))
    return lambda x: jnp.sum(square(x))


def random_tree(count, seed):
    rng, rows, size = np.random.default_rng(seed), [], 1
    for actions in rng.integers(1, 4, count):
        rows.append((rng.integers(size), size, actions))
        size += actions
    return np.array(rows), size


def stored_by(version):
    return pickle.loads((ROOT / "tests" / "data" / f"version{version}.pickle").read_bytes())
