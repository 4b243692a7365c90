"""A max-cut relaxation of order 300 in four spellings: `python -m benchmarks.matrices`.

Each runs in a process of its own, for its peak memory.
"""

import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import describe_machine, duration, header, once, row
from minimax_jax import Box, Constraint, Equality, Semidefinite, Status, minimize
from testbed.matrix_cases import laplacian

ORDER = 300


def _inequality(C, diagonal):
    above = Constraint(lambda x: jnp.linalg.eigvalsh(C - diagonal(x))[-1])
    return lambda: minimize(jnp.sum, np.zeros(ORDER), x_set=above)


def _dense(C):
    unit = jnp.eye(ORDER)
    stack = unit[:, :, None] * unit[:, None]
    return _inequality(C, lambda x: jnp.tensordot(x, stack, 1))


def _matrix(C, limits):
    return lambda: minimize(jnp.vdot, np.eye(ORDER), (-C,), x_set=Semidefinite() & limits)


FORMS = {
    "`eigvalsh`, by `diag`": lambda C: _inequality(C, jnp.diag),
    "`eigvalsh`, by 300 dense matrices": _dense,
    "`Semidefinite() & Equality`": lambda C: _matrix(C, Equality(lambda X: jnp.diag(X) - 1)),
    "`Semidefinite() & Box`": lambda C: _matrix(C, Box(2 * np.eye(ORDER) - 1, 1)),
}


def measure(name):
    jax.config.update("jax_enable_x64", True)
    solve = FORMS[name](laplacian(ORDER, 0) / 4)
    (first, found), (warm, _) = once(solve), once(solve)
    memory = f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB"
    outcome = Status(int(found.status)).name, f"{abs(found.value):.6f}", found.stats.steps
    row(name, *outcome, duration(warm), duration(first), memory)


def main():
    describe_machine()
    header("Spelling", "Status", "Value", "Steps", "Warm", "First call", "Peak memory")
    for name in FORMS:
        subprocess.run([sys.executable, "-m", "benchmarks.matrices", name], check=True)


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
