"""Rows matched with those of an n×n matrix that the user gave."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_het.common.types import Array
from polars_het.engine.seam.base import Engine, value_names
from polars_het.engine.seam.groups import GROUP
from polars_het.engine.seam.rows import VectorKernel
from polars_het.model.variables import PREFIX, USABLE

POSITION = f"{PREFIX}position"


def covariance_matrix(omega: object, *, definite: bool) -> Array:
    """Check an `omega` array, and copy it."""
    try:
        matrix = np.array(omega, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`omega` is not an n×n array of numbers; got {omega!r}") from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(
            f"`omega` must be a square n×n array; got the shape {matrix.shape}. "
            "For one variance a row, use a column of the frame."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("`omega` has a value that is NaN or infinite")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-10 * np.outer(scale, scale)).any():
        raise ValueError("`omega` must be symmetric")
    slack = 0.0 if definite else np.diag(1e-10 * scale**2 + (scale == 0))
    try:
        np.linalg.cholesky(matrix + slack)
    except np.linalg.LinAlgError:
        kind = "definite" if definite else "semidefinite"
        raise ValueError(f"`omega` must be positive {kind}") from None
    return matrix


@dataclass(frozen=True)
class Stacked:
    engine: Engine  # with POSITION, each row's place in the matrix
    groups: Array  # the active groups' numbers
    values: Array  # (active, n, m), 0 for rows that are not usable
    present: Array  # (active, n)


def stack_rows(engine: Engine, kernel: VectorKernel, size: int, active: Array) -> Stacked:
    """The matrix describes all rows of a group in input order, or else its usable rows."""
    groups = engine.groups
    wrong = active & (groups.n_rows != size) & (groups.n_obs != size)
    if wrong.any():
        at = int(wrong.argmax())
        which = f"the group {groups.keys.row(at)}" if groups.keys.width else "the data"
        raise ValueError(
            f"`omega` is {size}×{size}, but {which} has {groups.n_rows[at]} rows, of which "
            f"{groups.n_obs[at]} are usable; it must match the rows of every group"
        )
    usable = pl.col(USABLE)
    position = (
        pl.when(pl.len() == size)
        .then(pl.int_range(pl.len()))
        .otherwise(usable.cum_sum().cast(pl.Int64) - 1)
    )
    if groups.keys.width:
        position = position.over(groups.keys.columns)
    engine = engine.hold().extend(lambda frame: frame.with_columns(position.alias(POSITION)))
    table = engine.table(kernel, [POSITION], active)
    names, numbers = value_names(table), np.flatnonzero(active)
    cell = np.searchsorted(numbers, table[GROUP].to_numpy()), table[POSITION].to_numpy()
    values = np.zeros((len(numbers), size, len(names)))
    present = np.zeros(values.shape[:2], dtype=bool)
    values[cell], present[cell] = table[names].to_numpy(), True
    return Stacked(engine, numbers, values, present)
