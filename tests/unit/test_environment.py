"""What the package asks of its dependencies and of JAX's backends."""

import logging
import tomllib

import jax
import numpy as np
import pytest
from helpers import ROOT
from packaging.requirements import Requirement

import minimax_jax as mj
from testbed.sparse_cases import string_energy


@pytest.mark.parametrize(
    ("name", "broken", "sound"),
    [
        ("qdldl", "0.1.7", "0.1.9"),
        ("qdldl", "0.1.7.post0", "0.1.7.post1"),
        ("optax", "0.2.7", "0.2.8"),
    ],
)
def test_broken_releases_are_excluded(name, broken, sound):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (allowed,) = (r.specifier for r in map(Requirement, project["dependencies"]) if r.name == name)
    assert broken not in allowed and sound in allowed


def test_arrays_on_the_cpu_are_sparse_beside_a_gpu(monkeypatch, caplog):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    load = jax.device_put(np.float64(1), jax.devices("cpu")[0])
    with caplog.at_level(logging.INFO, "minimax_jax"):
        jax.eval_shape(lambda: mj.minimize(string_energy, np.zeros(701), (load,)))
    assert "Sparse:" in caplog.text
