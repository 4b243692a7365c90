"""One AIPE loop over one player, around any solver of its proximal subproblems.

Minimax-AIPE is this twice: over x on Φ (Algorithm 3), around the same over y on −Ψ (Algorithm 4),
around a saddle-point solver (Algorithm 5). A-NPE and A-LEN are this once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..control.ledger import Run
from ..control.solver import Judge, Ruling, Rulings, Solver, may_continue
from ..numerics import Scalar, epsilon, select, tiny, when, zeros_from
from ..oracles.acceptance import SIGMA_SQUARED, Verdict, proximal_test
from ..oracles.extragradient import extragradient
from ..problem import Point, Problem
from ..reductions import norm, one_pass, total
from . import aipe


class State(NamedTuple):
    inner: Any
    gamma: Array
    budget: Array  # innermost steps for a subproblem, if γ is free or the solver may cycle


def inexactness(problem: Problem, player: int, run: Run) -> Array:
    """By how much `player` might still gain at the latest point, beyond a tenth of the tolerance.

    On an unbounded set a working radius stands in for the diameter. That only steers the loops;
    it is never reported.
    """
    span = problem.objective.spans[player]
    gap, length = problem.certificate(run.point).part(span).parts()
    radius = jnp.maximum(1, norm(run.point.z[span]))
    gap = jnp.maximum(gap - 0.1 * run.measure.allowed_gap, 0)
    return gap + radius * jnp.maximum(length - 0.1 * run.measure.allowed_residual, 0)


def _natural_gamma(run: Run) -> Array:
    """The weight at which a cubic term is as large as f, over the distance of z from zero."""
    force, size = one_pass(norms=[run.magnitude, run.point.z])
    scale = force / jnp.maximum(1, size) ** 2
    return jnp.where(scale > 0, scale, 1)


def _hidden_gamma(run: Run) -> Array:
    """A weight that rounding hides, so that it costs an easy problem no steps."""
    return jnp.maximum(epsilon(run.point.z) ** 3 * _natural_gamma(run), tiny(run.point.z) ** 2)


def _retuned(state: State, spent: Array, run: Run) -> State:
    """Make subproblems easier after one that overran its budget, and harder after a quick one."""
    _, gamma, budget = state
    raised = 100 * jnp.maximum(gamma, epsilon(gamma) ** 0.6 * _natural_gamma(run))
    lowered = jnp.maximum(gamma * jnp.where(2 * spent <= budget, 0.01, 1), _hidden_gamma(run))
    gamma, budget = select(spent >= budget, (raised, 2 * budget), (lowered, budget))
    return state._replace(gamma=gamma, budget=budget)


@dataclasses.dataclass(frozen=True)
class Accelerated(Solver):
    player: int
    inner: Solver
    gamma: Callable[[Problem], Scalar] | None  # None: start tiny, and rise if a subproblem overruns
    counter: str | None  # the field of `Stats` that counts this loop's steps
    minimizer: Solver | None = None  # M_min; without it the inner solver's own pair serves

    @property
    def convergent(self) -> bool:
        return self.inner.convergent

    @property
    def newtonian(self) -> bool:
        return self.gamma is None and self.minimizer is None and self.inner.newtonian

    def _gamma(self, problem: Problem, run: Run) -> Scalar:
        if self.gamma is not None:
            return self.gamma(problem)
        # A solver that may cycle needs subproblems that are well regularised from the start.
        return _hidden_gamma(run) if self.convergent else _natural_gamma(run)

    def start(self, problem: Problem, run: Run) -> tuple[State, Run]:
        inner, run = self.inner.start(problem, run)
        gamma = jnp.asarray(self._gamma(problem, run), run.point.z.dtype)
        return State(inner, gamma, jnp.int32(self.monitor.pace.budget)), run

    def _test(self, problem: Problem, center: Array, gamma: Array, run: Run) -> Verdict:
        """The player's gradient is an ε-subgradient of Φ or −Ψ, where ε is the partner's gap."""
        span, point = problem.objective.spans[self.player], run.point
        inexact = inexactness(problem, 1 - self.player, run)
        if point.multipliers is not None:
            inexact += total(point.multipliers.slackness[span])
        z, g = point.z[span], problem.guided_field(point)[span]
        project = problem.region.projection(self.player)
        return proximal_test(project, z, center, g, gamma * norm(z - center), inexact)

    def solve(
        self, problem: Problem, state: State, run: Run, judge: Judge
    ) -> tuple[Any, Run, Rulings]:
        span = problem.objective.spans[self.player]
        budgeted = self.gamma is None or not self.convergent
        faint = self.gamma is None and self.convergent
        work = {} if self.counter is None else {self.counter: 1}
        if self.newtonian and problem.linear.structure.quadratic and not problem.cubics:
            # Here ρ = 0 and so γ = 0: the first subproblem is the problem itself.
            inner, run, rulings = self.inner.solve(problem, state.inner, run.spend(**work), judge)
            return state._replace(inner=inner), run, rulings

        def oracle(center: Array, carry: tuple[State, Run, Rulings]) -> tuple[aipe.Prox, Any]:
            (inner, gamma, budget), run, _ = carry
            subproblem = problem.with_cubic(self.player, gamma, center, faint)
            first_step = run.steps

            def judge_too(run: Run) -> Rulings:
                test = functools.partial(self._test, problem, center, gamma, run)
                if faint:  # it is no obstacle while the user's own error falls, so spare the test
                    verdict = when(run.trend.idle > 1, lambda _: test(), zeros_from(test))
                else:
                    verdict = test()
                overrun = budgeted and run.steps - first_step >= budget
                return *judge(run), Ruling(verdict.accepted | overrun, verdict)

            inner, run, rulings = self.inner.solve(subproblem, inner, run.spend(**work), judge_too)
            value = problem.value(run.point)
            if self.minimizer is not None:
                run, rulings, value = self._close(
                    self.minimizer, problem, subproblem, run, rulings, judge_too
                )
            verdict, z = rulings[-1].detail, run.point.z[span]
            lam = gamma * norm(z - center)
            prox = aipe.Prox(
                z,
                lam * (center - verdict.extragradient),
                lam,
                (-1) ** self.player * value,
                problem.certificate(run.point).error(),
                verdict.accepted,
            )
            state = State(inner, gamma, budget)
            if faint:
                state = _retuned(state, run.steps - first_step, run)
            return prox, (state, run, rulings[:-1])

        return aipe.aipe_restart(
            oracle,
            problem.region.projection(self.player),
            run.point.z[span],
            problem.certificate(run.point).error(),
            (state, run, zeros_from(judge, run)),
            lambda carry: may_continue(carry[1], carry[2]),
        )

    def _close(
        self,
        minimizer: Solver,
        problem: Problem,
        subproblem: Problem,
        run: Run,
        rulings: Rulings,
        judge: Judge,
    ) -> tuple[Run, Rulings, Array]:
        """The steps that the paper takes after an inner solve; also returns Φ's or Ψ's value.

        An extragradient step closes the subproblem (Algorithm 4 line 3, Algorithm 5 line 2). M_min
        then finds the partner's best response (line 2 of Algorithms 3 and 4), which gives the value
        and gradient oracles. On bilinear problems a best response is ill-conditioned, so each new
        pair replaces the last only if it passes the same tests.
        """

        def keep_if_passing(old: Point, run: Run, rulings: Rulings) -> tuple[Run, Rulings]:
            new = judge(run)
            passes = jnp.array([n.stop | ~r.stop for n, r in zip(new, rulings, strict=True)]).all()
            return run._replace(point=select(passes, run.point, old)), select(passes, new, rulings)

        def closing_step(operator: Problem, run: Run) -> Run:
            eta = (1 + norm(run.point.z)) / (norm(run.magnitude) + tiny(run.point.z))
            step = extragradient(operator, run.point, eta, 0.5, run.running)
            return self.monitor.observe(run.spend(gradients=step.gradients), step.point, steps=0)

        pair = run.point
        operator = subproblem if self.player else subproblem.freeze(1, pair.z)
        run, rulings = keep_if_passing(pair, closing_step(operator, run), rulings)

        pair, cubic = run.point, subproblem.cubics[-1]
        response = problem.freeze(self.player, pair.z)
        length = norm(pair.z[problem.objective.spans[self.player]] - cubic.center)
        delta = SIGMA_SQUARED / 4 * cubic.weight * length**3
        state, run = minimizer.start(response, run)
        _, run, _ = minimizer.solve(
            response,
            state,
            run,
            lambda run: (Ruling(inexactness(response, 1 - self.player, run) <= delta),),
        )
        value = problem.value(run.point)
        if self.player == 0:  # Algorithm 3 line 3: a candidate answer, which the monitor keeps
            run = closing_step(problem, run)._replace(point=run.point)
        return *keep_if_passing(pair, run, rulings), value
