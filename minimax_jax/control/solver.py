"""The interface of an algorithm, towards the driver and towards loops around it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..model.problem import Problem
from ..numerics import long_loop, zeros_from
from .monitor import Monitor
from .state import Run


class Ruling(NamedTuple):
    """An enclosing loop's word on the latest point."""

    stop: Array
    detail: Any = None


Rulings = tuple[Ruling, ...]
Judge = Callable[[Run], Rulings]  # a ruling from each enclosing loop, outermost first


def may_continue(run: Run, rulings: Rulings) -> Array:
    """False once the run has ended or any enclosing loop has what it needs."""
    go = run.running
    for ruling in rulings:
        go &= ~ruling.stop
    return go


@dataclasses.dataclass(frozen=True)
class Solver(abc.ABC):
    """An algorithm, bound to the monitor of one solve."""

    monitor: Monitor

    @property
    def convergent(self) -> bool:
        """Whether it is sure to reach any accuracy on a subproblem."""
        return True

    @property
    def newtonian(self) -> bool:
        """Whether it takes self-tuning Newton steps, whose model of a quadratic is exact."""
        return False

    @property
    def movable(self) -> bool:
        """Whether `solve` starts from `run.point`, and not from a point of its own."""
        return False

    def start(self, problem: Problem, run: Run) -> tuple[Any, Run]:
        """The state to carry through all calls of `solve`, from `run.point`."""
        return None, run

    @abc.abstractmethod
    def solve(
        self, problem: Problem, state: Any, run: Run, judge: Judge
    ) -> tuple[Any, Run, Rulings]:
        """Work on `problem` for at least one step, until `may_continue` fails.

        Between calls the problem's cubic terms may change.
        """


class Stepper(Solver):
    """A solver that is one loop."""

    def resume(self, problem: Problem, state: Any, run: Run) -> tuple[Any, Run]:
        """The loop's state for a new problem, from what `start` or `suspend` returned."""
        return state, run

    def suspend(self, state: Any) -> Any:
        """What to keep of the loop's state for the next call."""
        return state

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any, run: Run) -> tuple[Any, Run]:
        """One step, which ends by showing its point to the monitor."""

    def solve(
        self, problem: Problem, state: Any, run: Run, judge: Judge
    ) -> tuple[Any, Run, Rulings]:
        def advance(carry: tuple[Any, Run, Rulings]) -> tuple[Any, Run, Rulings]:
            state, run = self.step(problem, carry[0], carry[1])
            return state, run, judge(run)

        carry = *self.resume(problem, state, run), zeros_from(judge, run)
        state, run, rulings = long_loop(lambda c: may_continue(c[1], c[2]), advance, carry)
        return self.suspend(state), run, rulings


def unjudged(run: Run) -> Rulings:
    return ()
