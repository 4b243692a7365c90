import gc
import logging
import os
from importlib.metadata import version
from pathlib import Path

# The suite is almost all compilation, so trade run time for it.
flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
flags.append("--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops")
if version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(100_000)  # tracing makes millions of objects, and few cycles

import jax  # noqa: E402
import pytest  # noqa: E402

pytest_plugins = ["budget"]

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


MAPS, MOST_MAPS = Path("/proc/self/maps"), 45_000  # Linux allows 65,530, and XLA then crashes


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def spare_the_memory_maps(request):
    """Each kernel takes some, and only a soak compiles enough in one module to run out."""
    yield
    soaking = request.node.get_closest_marker("soak") and MAPS.exists()
    if soaking and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()


@pytest.fixture
def log(caplog):
    with caplog.at_level(logging.INFO, "minimax_jax"), jax.check_tracer_leaks(False):
        yield caplog


@pytest.fixture
def float32():
    """JAX's default mode."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def precision(request):
    with jax.enable_x64(request.param):
        yield
