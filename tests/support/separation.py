"""Separation by linear programming, and the fit on the rest by plain Newton steps."""

import numpy as np
from scipy.linalg import null_space, orth
from scipy.optimize import linprog
from scipy.special import expit


def separated(x, y, logit):
    """The rows that some direction moves towards their bound, while it moves no other row."""
    side, x = (y == 1) * float(logit) - (y == 0), orth(x)
    free = x @ null_space(x[side == 0]) if (side == 0).any() else x
    moves, found = (side[:, None] * free)[side != 0], np.zeros(len(y), dtype=bool)
    if moves.size:
        n, k = moves.shape
        bounds = [(None, None)] * k + [(0, 1)] * n
        costs = np.append(np.zeros(k), -np.ones(n))
        best = linprog(costs, np.hstack([-moves, np.eye(n)]), np.zeros(n), bounds=bounds)
        found[side != 0] = best.x[k:] > 0.5
    return found


def maximum(x, y, logit, offset=0.0):
    """The coefficients, with NaN for each that these rows do not determine."""
    b = np.zeros(x.shape[1])

    def loss(b):
        index = x @ b + offset
        return ((np.logaddexp(0, index) if logit else np.exp(index)) - y * index).sum()

    for _ in range(300):
        mean = (expit if logit else np.exp)(x @ b + offset)
        root = np.sqrt(mean * (1 - mean * logit) + 1e-300)
        step = np.linalg.lstsq(x * root[:, None], (y - mean) / root, rcond=1e-13)[0]
        while not loss(b + step) <= loss(b) + 1e-12 * abs(loss(b)):
            step /= 2
        b += step
        if np.abs(x @ step).max() < 1e-11:
            break
    return np.where(np.abs(null_space(x)).sum(axis=1) > 1e-9, np.nan, b)
