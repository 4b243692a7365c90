"""The cones that constraints lie in, each with its Nesterov–Todd scaling.

The formulas for the two curved cones are those of Vandenberghe, "The CVXOPT linear and quadratic
cone program solvers" (2010).
"""
