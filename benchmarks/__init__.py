"""Measurements of speed and reliability; see docs/benchmarks.md."""
