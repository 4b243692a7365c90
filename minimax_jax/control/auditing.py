"""Make sure that the certificate of the best point rests on a proof, or report a weaker one."""

import jax.numpy as jnp

from ..accuracy import accuracy
from ..numerics import select, when
from . import stopping
from .monitor import Monitor
from .state import Run
from .status import Finding


def vouched(monitor: Monitor, run: Run) -> Run:
    """Without a proof, the duals' slopes count only if they are subgradients to the accuracy.

    Otherwise the point's own gradient, which needs no proof, gives the certificate.
    """
    problem, best = monitor.problem, run.best
    assert run.proved is not None
    proved = problem.is_proved(best)

    def revised(run: Run) -> Run:
        loose = ~(proved | stopping.is_tight(best, run.magnitude))
        own = {c.key: 0 * best.duals[c.key] for c in problem.epigraphs if c.key in best.duals}
        point = problem.evaluate(best.z, select(loose, best.duals | own, best.duals))
        now = monitor.measure(run, point, None)
        run = run.enter(best, now, jnp.array(False), best.is_finite())
        refuted = loose & (now.shortfall > accuracy(best.z).acceptable)
        lost = refuted & run.has(Finding.OPTIMAL)
        run = run._replace(findings=run.findings ^ lost * int(Finding.OPTIMAL))
        unsound = jnp.array([audit.unsound(problem, best) for audit in problem.audits]).any()
        return run.note({Finding.STALLED: lost}).void_if(unsound & ~proved)

    return when(~(proved & run.proved), revised, run)
