"""Worst cases over sets, as minima over the sets' multipliers."""
