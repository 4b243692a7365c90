"""The least that our Newton steps could cost: their products and factorisations, and nothing else.

Each floor is a function that does this work for a number of steps, on arrays of the right shapes.
"""

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import blas, lapack

from testbed import sparse_cases
from testbed.cases import gaussian


def dense(order, each_step=(), once=()):
    """A Cholesky factorisation, after a product A Aᵀ for each number of columns in `each_step`.

    The products in `once` are constant, so they count only once.
    """
    definite = np.asfortranarray(np.eye(order) + 1)
    varying, constant = ([gaussian(k, order).T for k in counts] for counts in (each_step, once))

    def work(steps):
        for matrix in constant:
            blas.dsyrk(1.0, matrix, lower=True)
        for _ in range(steps):
            for matrix in varying:
                blas.dsyrk(1.0, matrix, lower=True)
            lapack.dpotrf(definite, lower=True, clean=False)

    return work


def stacked(count, order):
    matrices = gaussian(count, order, order) + order * np.eye(order)
    transposed = matrices.mT.copy()

    def work(steps):
        for _ in range(steps):
            np.linalg.cholesky(matrices @ transposed)

    return work


def ldl(pattern):
    """QDLDL's numeric factorisation of a matrix with these entries and their mirror images."""
    links = sparse.csc_array(abs(pattern) + abs(pattern.T) != 0, dtype=float)
    upper = sparse.csc_matrix(sparse.triu(links + sparse.diags_array(links.sum(0) + 1)))
    solver = qdldl.Solver(upper, upper=True)

    def work(steps):
        for _ in range(steps):
            solver.update(upper, upper=True)

    return work


def _bordered(corner, rows):
    """The lower half of a Newton matrix with these constraint rows."""
    return sparse.block_array([[corner, None], [rows, sparse.eye_array(rows.shape[0])]])


def program(hessian, rows):
    return ldl(_bordered(hessian, rows))


def sequence_form(game):
    hessian = _bordered(sparse.eye_array(game.payoffs.shape[0]), game.payoffs.T)
    return program(hessian, sparse.block_diag([sparse_cases.flows(s)[0] for s in game.infosets]))


def denoising(side, discs):
    """A disc adds a row for each pixel. A norm couples the pixel's two slopes instead."""
    line, pixels, ones = sparse.eye_array(side), sparse.eye_array(side**2), np.ones(side - 1)
    step = sparse.diags_array([np.r_[ones, 0], ones], offsets=[0, 1])
    down, across = sparse.kron(step, line), sparse.kron(line, step)
    if not discs:
        return ldl((down + across).T @ (down + across))
    hessian = _bordered(pixels, sparse.vstack([down, across]))
    return program(hessian, sparse.hstack([0 * pixels, pixels, pixels]))
