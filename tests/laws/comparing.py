"""Whether two tables are the same: in their columns, nulls and labels, and in their numbers."""

import numpy as np
import polars as pl

from tests.laws.calls import ESTIMATORS
from tests.support import ITERATED, flat

CLOSED_FORM = 1e-7  # relative, on designs with a handful of residual df
_NEGLIGIBLE = 1e-2  # A value below this share of its column's median is judged at that size.
_NOISE = 1e-12  # of its largest
_ROUNDING = 1e-14
# These have no unit, and are judged against 1.
_PURE = {"statistic", "power", "r_squared", "adj_r_squared", "r_squared_within", "std_residual"}


def _size(table, name):
    """What each value's error is relative to."""
    size = flat(table[name]).abs()
    if name in ("conf_low", "conf_high", "lower", "upper"):  # A bound is a difference.
        size = table.select(pl.max_horizontal(pl.col("^(conf_.*|lower|upper)$").abs())).to_series()
    if name.startswith("residual") and (fitted := name.replace("residual", "fitted")) in table:
        # So is a residual, which in a perfect fit is only rounding.
        size += _ROUNDING / CLOSED_FORM * table[fitted].abs().fill_null(0.0)
    typical = 1.0 if name in _PURE else max(size.median() or 0.0, _NOISE * (size.max() or 0.0))
    return np.maximum(size.to_numpy(), _NEGLIGIBLE * typical)


def assert_equal(actual, expected, call, law):
    iterated = "max_iter" in ESTIMATORS[call.estimator][1] or call.verb == "boxcox"
    tolerance = ITERATED if iterated else CLOSED_FORM
    assert actual.schema == expected.schema, f"{law}: {actual.schema} != {expected.schema}"
    assert actual.height == expected.height, f"{law}: {actual}\nhas not the rows of\n{expected}"
    # The solver's rounds depend on rounding, and on which factor is the largest over all groups.
    names = [name for name in expected.columns if (call.verb, name) != ("within", "iterations")]
    for name in sorted(names, key=lambda name: name != "status"):
        got, want = flat(actual[name]), flat(expected[name])
        wrong = got.ne_missing(want).to_numpy()
        if name == "iterations" and iterated and call.verb == "glance":
            wrong = wrong & expected["sse"].is_not_null().to_numpy()  # Rounding times a collapse.
        if wrong.any() and want.dtype.is_float():
            size = _size(expected, name)
            wrong = wrong & ~(np.abs(got.to_numpy() - want.to_numpy()) <= tolerance * size)
        if wrong.any():
            with pl.Config(tbl_cols=20, tbl_width_chars=200):
                rows = [
                    t.filter(wrong).head(3) if len(wrong) == t.height else t
                    for t in (actual, expected)
                ]
                values = got.filter(wrong)[:3].to_list(), want.filter(wrong)[:3].to_list()
                raise AssertionError(
                    f"{law}: {name} is {values[0]}, not {values[1]}\n{rows[0]}\n{rows[1]}"
                )
