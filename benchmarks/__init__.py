"""Measurements of speed and reliability; see docs/benchmarks.md."""

import os

# Warm times are those of steady use, so skip the quick build that a first call would get.
OPTIMISED = " --xla_backend_optimization_level=3"  # XLA's default
if "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + OPTIMISED
