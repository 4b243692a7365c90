"""The hook that limits the suite's compilations."""

import subprocess
import sys

import pytest
from helpers import ROOT

# It has the solver's name, and compiles in no time.
TESTS = """
import jax, pytest

@jax.jit
def _solve(x):
    return x + 1

def test_outside_and_inside_jit():
    assert _solve(1) == _solve(1) == jax.jit(lambda x: 2 * _solve(x))(0)
"""


@pytest.mark.parametrize(("limit", "code"), [(2, 0), (1, 1)])
def test_the_run_fails_above_the_limit(limit, code, tmp_path, monkeypatch):
    (tmp_path / "test_two.py").write_text(TESTS)
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.setenv("JAX_CHECK_TRACER_LEAKS", "0")
    command = [sys.executable, "-m", "pytest", "-p", "budget", f"--most-compilations={limit}"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == code and "2 solvers compiled" in run.stdout
