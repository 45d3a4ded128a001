"""Columns that the others nearly explain, as products with a timestamp are."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.conformance.test_accuracy import rational


def shifted(offsets, dtype=pl.Float64):
    """The same 30 rows for each offset of x. They are whole numbers, so the products are exact."""
    x, z, y, k = np.round(np.random.default_rng(0).normal(size=(4, 30)) * 8).astype(np.int64)
    groups = [
        pl.DataFrame({"offset": o, "x": x + o, "z": z, "k": (k > 0) * 1, "y": y}) for o in offsets
    ]
    x, z, k = map(pl.col, "xzk")
    rows = pl.concat(groups).with_columns(xz=x * z, xk=x * k, xx=x * x)
    return rows.cast(dtype)


def white_by_lstsq(rows, names):
    x, y = rows[names].to_numpy().astype(float), rows["y"].to_numpy()
    ones, (i, j) = np.ones((len(y), 1)), np.triu_indices(len(names))
    design = np.hstack([ones, x])
    squares = (y - design @ np.linalg.lstsq(design, y, rcond=None)[0]) ** 2
    z = np.hstack([ones, x, x[:, i] * x[:, j]])
    slopes, _, rank, _ = np.linalg.lstsq(z, squares, rcond=1e-12)
    return len(y) * np.var(z @ slopes) / np.var(squares), rank - 1


@pytest.mark.parametrize("dtype", [pl.Float64, pl.Int64])
@pytest.mark.parametrize("names", [["x", "z", "xz"], ["x", "k", "xk"], ["x", "xx"]], ids="+".join)
def test_whites_test_does_not_depend_on_an_offset_in_a_product(het_on, names, dtype):
    rows = shifted([0, 2_000, 10**6] + [1_700_000_000] * ("xx" not in names), dtype)
    statistic, df = white_by_lstsq(rows.filter(offset=0), names)
    table = het_on(rows).white("y", names, by="offset").collect()
    assert set(table.select("df", "status").rows()) == {(df, "ok")}
    assert_allclose(table["statistic"], statistic, rtol=1e-5)


@pytest.mark.parametrize("dtype", [pl.Float64, pl.Int64])
def test_squares_that_rounding_hides_leave_the_test_of_the_other_terms(het_on, dtype):
    rows = shifted([millions * 10**6 for millions in range(10, 40, 2)], dtype)
    table = het_on(rows).white("y", ["x", "xx"], by="offset", cross=False).collect()
    plain = het_on(shifted([0])).bp("y", ["x", "xx"]).collect()
    assert set(table["df"]) == {2}
    assert_allclose(table["statistic"], plain["statistic"][0], rtol=1e-5)


def test_a_term_that_is_dropped_late_takes_no_other_with_it(het_on):
    """b is nearly a, and their difference is aa, which shows only after a pass of refinement."""
    random, groups = np.random.default_rng(0), []
    for g in range(40):
        a, z, y = random.normal(size=(3, 20))
        b, offset = a + a * a / 10 ** random.uniform(3, 8), 10 ** random.uniform(0, 7)
        columns = {"a": a + offset, "b": b + offset, "aa": a * a, "bb": b * b, "z": z, "y": y}
        groups.append(pl.DataFrame({"g": g, **columns}))
    rows = pl.concat(groups)
    table = het_on(rows).ols("y", ["a", "b", "aa", "bb", "z"], by="g", cov="HC3").collect()
    assert set(table["status"]) == {"collinear"}
    for (g,), own in table.drop_nulls("estimate").group_by("g"):
        assert own["term"][-1] == "z"
        x = groups[g].select(pl.lit(1.0), *own["term"][1:]).to_numpy()
        estimate, std_error = (each[-1] for each in rational(x, groups[g]["y"].to_numpy()))
        assert (
            abs(own["estimate"][-1] - estimate) < 0.01 * std_error
        )  # Condition numbers near 1e13.
        assert_allclose(own["std_error"][-1], std_error, rtol=0.01)


def test_what_narrow_floats_could_explain_still_counts_as_unexplained(het_on):
    a, b = [0.02, 0.1, 1.7, 3436, 0, 47, 2.7, 8.2, 0], [0, 363, 0.6, 31, 5.2, 0.3, 17.6, 8.8, 0]
    c, y = [0, 1, 0, 0, 0, 0, 0, 1, 0], [-0.4, -0.5, 1, 0.6, -0.3, -1.5, -0.6, 0.8, -1.2]
    rows = pl.DataFrame({"a": a, "b": b, "c": c, "y": y}, strict=False)
    narrow = rows.cast(dict.fromkeys("abc", pl.Float32))
    result = het_on(narrow).white("y", ["a", "b", "c"]).collect().row(0, named=True)
    assert result["statistic"] < 8.76  # With all 7 terms it is 8.7534, and n would be 9.
