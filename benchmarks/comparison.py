"""One row for each problem: our solver, the best peer of each kind, the floor, and the rest."""

import functools
import sys
import warnings

import jax

from benchmarks.families import TOL, best, on_one_thread
from benchmarks.timing import best_times, describe_machine, duration, header, once, row


def begin():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)  # peers' notes on their own accuracy
    describe_machine()
    ours = "Ours, warm", "Under `jit`", "First call", "Steps"
    peers = "General solver", "Time", "÷ ours", "By hand", "Time", "÷ ours"
    header("Problem", *ours, *peers, "Floor", "`jit` ÷ floor", "Other peers ÷ ours")


def picked(name):
    """Whether it holds one of the words on the command line, if there are any."""
    return any(word in name for word in sys.argv[1:] or [""])


def best_peers(error, general, by_hand):
    """For each kind, the best setting of each of its peers. A kind may have none."""
    return [[best(*peer, error) for peer in kind.items()] for kind in (general, by_hand)]


def _ratio(value):
    return f"{value:.0f}" if value >= 10 else f"{value:#.2g}"


def _peer_cells(peer, times):
    missed = "" if peer.error <= TOL else f" (only {peer.error:.0e})"
    return peer.name + missed, duration(times[peer]), _ratio(times[peer] / times["ours"])


def _ranked(kind, times):
    """The cells of each peer: first those that are accurate, by their times."""
    order = sorted(kind, key=lambda peer: (max(peer.error, TOL), times[peer]))
    return [_peer_cells(peer, times) for peer in order] or [("", "", "")]


def compare(title, ours, jitted, error, peers, floor):
    first, solution = once(ours)
    inside = jitted()
    for answer in (solution, inside):
        assert answer.converged.all() and error(answer.x, answer.y) <= TOL, title
    steps = int(inside.stats.steps.max())
    work = functools.partial(floor, steps)
    calls = {"ours": ours, "jitted": jitted, "floor": work, "lone floor": on_one_thread(work)}
    times = best_times(calls | {peer: peer.call for kind in peers for peer in kind}, seconds=1.0)
    least = min(times["floor"], times["lone floor"])
    kinds = [_ranked(kind, times) for kind in peers]
    row(
        title,
        *map(duration, (times["ours"], times["jitted"], first)),
        steps,
        *(cell for kind in kinds for cell in kind[0]),
        duration(least),
        _ratio(times["jitted"] / least),
        "; ".join(f"{name} {ratio}" for kind in kinds for name, _, ratio in kind[1:]),
    )
