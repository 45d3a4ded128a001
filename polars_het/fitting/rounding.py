"""How finely a regression's variables are known, which decides what counts as collinear."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_het.common import linalg
from polars_het.common.types import Array
from polars_het.model.variables import Mixed

# A variable's rounding noise: from arithmetic on its deviations, and from storing its size.
SPREAD_NOISE = 1e-12
SIZE_NOISE = 2e-15
# Where digits were lost to Float64 for good, what is left must stand well clear of them.
_TRUNCATED = 1e3


class Precision(NamedTuple):
    """The precision of one variable."""

    resolution: float = 0.0  # its relative rounding, if it comes from narrow floats
    reads: object = None  # equal for variables that are made from the same columns
    exact: bool = False  # whether an offset can be taken off it with no loss
    wide: bool = False  # whether it had more digits than a Float64
    balanced: bool = False  # whether it is of a basis whose columns do not cancel each other


def stored_size(precisions: Sequence[Precision], offset: Array) -> Array:
    """(groups, m) how much of an offset was rounded. Of an exact one, only a fraction can be."""
    exact = np.array([precision.exact for precision in precisions])
    return np.where(exact, np.minimum(np.abs(offset), 1.0), np.abs(offset))


def noise_length(
    precisions: Sequence[Precision], spread: Array, size: Array, *, centred: bool
) -> Array:
    """The length of each variable's noise, from the lengths of its deviations and of itself."""
    truncated = np.array(
        [precision.wide and not (centred and precision.exact) for precision in precisions]
    )
    return SPREAD_NOISE * spread + SIZE_NOISE * np.where(truncated, _TRUNCATED, 1) * size


def resolutions(precisions: Sequence[Precision]) -> Array:
    return np.array([precision.resolution for precision in precisions])


def blur(precisions: Sequence[Precision], lengths: Array) -> linalg.Blur:
    """The noise of narrow floats.

    Functions of the same columns, such as x, x² and x³, share one rounding error, which is then
    no noise between them. So a variable stops counting once such a relative has joined it.
    The columns of a balanced basis go on counting against all others.
    """
    counted = np.ones((len(precisions), len(precisions)), dtype=bool)
    families: dict[object, list[int]] = {}
    for i, precision in enumerate(precisions):
        families.setdefault(precision.reads, []).append(i)
    for members in families.values():
        if all(precisions[i].balanced for i in members):
            counted[np.ix_(members, members[1:])] = False
        elif len(members) > 1:
            counted[members, members[1] :] = False
    return linalg.Blur(lengths, counted)


def mixed_noise(mixed: Mixed | None, keys: pl.DataFrame) -> Array | None:
    """Each group's rounding of its response as a share of its size, beyond that of their slot."""
    if mixed is None:
        return None
    stored = SIZE_NOISE * (None in mixed.resolutions.values())  # The slot then counts as exact.
    shares = {name: 0.0 if own is None else own + stored for name, own in mixed.resolutions.items()}
    if not any(shares.values()):
        return None
    if mixed.key not in keys.columns:
        return np.full(max(keys.height, 1), max(shares.values()))
    return keys[mixed.key].replace_strict(shares, return_dtype=pl.Float64).to_numpy()
