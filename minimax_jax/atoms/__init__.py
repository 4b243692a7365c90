"""Kinks, each lowered to an auxiliary variable and a cone constraint."""
