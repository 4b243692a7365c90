"""The paper's algorithms and oracles, one in each file."""
