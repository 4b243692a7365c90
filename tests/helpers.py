import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import minimax_jax as mj

ROOT = Path(__file__).parent.parent
SIMPLICES = {"x_set": mj.Simplex(), "y_set": mj.Simplex()}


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
