"""Saddle points of convex-concave functions in JAX, with a certificate."""

from . import plot, problems
from .equilibria.solve import nash_solve, vi_solve
from .methods.catalogue import AEP, LEN, NPE, Extragradient, FirstOrder, MinimaxAIPE, PrimalDual
from .methods.minimizers import AIPE, ALEN, ANPE
from .queries import crn_step, duality_gap, worst_case
from .sets.base import Reals
from .sets.catalogue import (
    Ball,
    Box,
    Constraint,
    Equality,
    L1Ball,
    NonNegative,
    Polytope,
    Semidefinite,
    Simplex,
    Treeplex,
)
from .solution import History, Solution, Stats, Status
from .solve import minimax_solve, minimize

__version__ = "0.1.0"

__all__ = [
    "AEP",
    "AIPE",
    "ALEN",
    "ANPE",
    "LEN",
    "NPE",
    "Ball",
    "Box",
    "Constraint",
    "Equality",
    "Extragradient",
    "FirstOrder",
    "History",
    "L1Ball",
    "MinimaxAIPE",
    "NonNegative",
    "Polytope",
    "PrimalDual",
    "Reals",
    "Semidefinite",
    "Simplex",
    "Solution",
    "Stats",
    "Status",
    "Treeplex",
    "crn_step",
    "duality_gap",
    "minimax_solve",
    "minimize",
    "nash_solve",
    "plot",
    "problems",
    "vi_solve",
    "worst_case",
]
