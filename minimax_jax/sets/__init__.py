"""Feasible sets: what users write (`catalogue`) and the solver's description (`region`)."""
