"""Semidefinite programs in SDPLIB's format, beside Clarabel and SCS, for `benchmarks.public`.

After any comments, a `.dat-s` file holds the length of x, the number of blocks, their orders
(negative for a diagonal one), c, and then a line for each entry of an upper triangle: matrix,
block, row, column and value. The collection is at github.com/vsdp/SDPLIB.
"""

import functools
import re

import numpy as np
from scipy import sparse

from benchmarks.timing import Timing, once, race
from testbed import semidefinite
from testbed.programs import ACCURACY, Answer
from testbed.semidefinite import Sdp, answer_of

_SMALL = 50  # an order
_LONG = 5  # seconds


def load(path):
    lines = [line for line in path.read_text().splitlines() if line.strip()[:1] not in '"*']
    lines = [re.sub(r"[{}(),]|=.*", " ", line).split() for line in lines]
    count, orders = int(lines[0][0]), list(map(int, lines[2][: int(lines[1][0])]))
    numbers = np.array([number for line in lines[3:] for number in line], float)
    entries, blocks = numbers[count:].reshape(-1, 5), []
    shapes = [(order, order) if order > 0 else (-order,) for order in orders]
    for block, shape in enumerate(shapes, 1):
        own = entries[entries[:, 1] == block]
        matrix, _, i, j = own[:, :4].astype(int).T - np.array([[0], [0], [1], [1]])
        width, values = shape[0] * (len(shape) - 1), own[:, 4] / (1 + (i == j))
        places = np.tile(matrix, 2), np.r_[i * width + j, j * width + i]
        blocks.append(sparse.csr_array((np.tile(values, 2), places), (count + 1, np.prod(shape))))
    return Sdp(numbers[:count], shapes, blocks)


def _conic_form(sdp, triangle):
    """A and b of Ax + s = b, with the diagonal blocks first, and the cones' sizes."""
    diagonal = [F for F, shape in zip(sdp.blocks, sdp.shapes, strict=True) if len(shape) == 1]
    orders, parts = [shape[0] for shape in sdp.shapes if len(shape) == 2], []
    for F, shape in zip(sdp.blocks, sdp.shapes, strict=True):
        if len(shape) == 2:
            i, j = triangle(shape[0])
            parts.append(F[:, i * shape[0] + j] * np.where(i == j, 1, 2**0.5))
    whole = -sparse.hstack([*diagonal, *parts], "csr")
    return (
        sparse.csc_matrix(whole[1:].T),
        whole[[0]].toarray()[0],
        sum(F.shape[1] for F in diagonal),
        orders,
    )


def by_clarabel(sdp, chordal=True, seconds=100.0):
    import clarabel

    A, b, rows, orders = _conic_form(sdp, np.tril_indices)
    cones = [clarabel.NonnegativeConeT(rows), *map(clarabel.PSDTriangleConeT, orders)]
    settings, none = clarabel.DefaultSettings(), sparse.csc_matrix((sdp.c.size,) * 2)
    settings.verbose, settings.time_limit = False, seconds
    settings.chordal_decomposition_enable = chordal
    result = clarabel.DefaultSolver(none, sdp.c, A, b, cones, settings).solve()
    claims = {
        "Solved": "CONVERGED",
        "PrimalInfeasible": "INFEASIBLE",
        "DualInfeasible": "UNBOUNDED",
    }
    status = str(result.status)
    return Answer(claims.get(status, status), np.array(result.x), result.iterations)


def by_scs(sdp, seconds=20.0):
    """At the accuracy that the judge asks for; its default is 1e-4."""
    import scs

    A, b, rows, orders = _conic_form(sdp, np.triu_indices)
    options = {"eps_abs": ACCURACY / 10, "eps_rel": ACCURACY / 10, "time_limit_secs": seconds}
    data = {"A": A, "b": b, "c": sdp.c}
    result = scs.SCS(data, {"l": rows, "s": orders}, verbose=False, **options).solve()
    claims = {"solved": "CONVERGED", "infeasible": "INFEASIBLE", "unbounded": "UNBOUNDED"}
    return Answer(
        claims.get(result["info"]["status"], "FAILED"), result["x"], result["info"]["iter"]
    )


def reference(sdp, timings):
    """The optimum by the peers, ±inf if there is no x or no Y, or None if they fail.

    Clarabel's chordal decomposition can give a wrong optimum, so small problems do without it.
    """
    answers = [timings[name].result for name in ("Clarabel", "SCS")]
    if max(shape[0] for shape in sdp.shapes) <= _SMALL:
        answers[0] = by_clarabel(sdp, chordal=False)
    for answer in answers:
        if answer.status in ("INFEASIBLE", "UNBOUNDED"):
            return np.inf if answer.status == "INFEASIBLE" else -np.inf
        if answer.status == "CONVERGED":
            return sdp.c @ answer.x
    return None


def timed(sdp):
    """Both of our forms, and the peers. A peer that takes long runs only once."""
    forms = {"eigenvalues": semidefinite.by_eigenvalues, "matrices": semidefinite.by_matrices}
    solves = {name: form(sdp) for name, form in forms.items()}
    calls = {name: lambda solve=solve: answer_of(solve()) for name, solve in solves.items()}
    slow = {}
    for name, peer in {"Clarabel": by_clarabel, "SCS": by_scs}.items():
        seconds, answer = once(call := functools.partial(peer, sdp))
        if seconds > _LONG:
            slow[name] = Timing(seconds, seconds, answer)
        else:
            calls[name] = call
    return race(calls) | slow
