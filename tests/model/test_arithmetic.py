"""Arithmetic in expressions and formulas neither overflows nor rounds what must stay exact."""

import threading
from contextlib import suppress

import numpy as np
import polars as pl
import pytest

import polars_het as het
from polars_het.model import widening
from tests.support import assert_same, assert_status

RANDOM = np.random.default_rng(1)
DATA = pl.DataFrame(
    {
        "y": RANDOM.normal(size=90),
        "n": RANDOM.integers(55_000, 65_000, 90).astype(np.int32),
        "gdp": RANDOM.integers(10**11, 10**13, 90),
        "firm": 10**9 + RANDOM.integers(0, 5, 90),
        "month": RANDOM.integers(1, 5, 90).astype(np.int8),
        "ns": 17 * 10**17 + 100 * RANDOM.permutation(90),
    }
)
FLOATS = DATA.cast(pl.Float64)
n, firm, month, ns = map(pl.col, ["n", "firm", "month", "ns"])


def slopes(fit):
    return fit.select("estimate", "std_error", "status")[1:]


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I(gdp / 10**12)", pl.col("gdp") / 1e12),
        ("I(gdp * 10**-12)", pl.col("gdp") / 1e12),
        ("I(gdp / (100000 * 100000 * 100))", pl.col("gdp") / 1e12),
        ("I(gdp * 10**40)", pl.col("gdp") * 1e40),
        ("I(gdp * gdp * gdp)", pl.col("gdp") ** 3),
        ("I((n**3) % 7)", pl.Series([value**3 % 7 for value in DATA["n"]])),
        ("square(n)", n**2),
    ],
)
def test_a_formulas_arithmetic_is_pythons(term, value):
    expected = FLOATS.with_columns(x=value).het.ols("y", "x")
    assert_same(slopes(DATA.het.ols(f"y ~ {term}")), slopes(expected))


@pytest.mark.parametrize(
    "make",
    [
        lambda: pl.when(n > 0).then(n**2).otherwise(float("nan")),
        lambda: (n**2).clip(float("-inf"), float("inf")),
        lambda: n / (pl.lit(10) + 0 * month) ** 12,
        lambda: np.square(n),
        lambda: (n * 30_000).rolling_sum(3, min_samples=1),
        lambda: month.cum_prod(),
        lambda: ns.cum_sum(),
        lambda: pl.sum_horizontal(pl.col("month", "y") * 100) * n,
        lambda: pl.concat_list(n, n).list.eval(pl.element() ** 2).list.first(),
    ],
)
def test_narrow_operands_are_widened_wherever_they_stand(make):
    expected = FLOATS.with_columns(x=make()).het.ols("y", "x")
    assert_same(slopes(DATA.het.ols("y", make().alias("x"))), slopes(expected))


def test_arithmetic_on_literals_alone_is_widened():
    assert_same(DATA.het.ols("y", n / pl.lit(10) ** 12), FLOATS.het.ols("y", n / 1e12))


def test_float_literals_keep_every_bit():
    for literal in RANDOM.normal(size=40) * 10.0 ** RANDOM.integers(-30, 30, 40):
        widened = widening.widen(n * n * literal, DATA.schema, "quantity")
        assert DATA.select(widened).equals(FLOATS.select(n * n * literal))


@pytest.mark.parametrize("x", [ns - ns.mean(), ns - 1.7e18, ns + 1, 1 * ns, (ns * 8 + ns) // 9])
def test_a_large_offset_cancels_exactly_in_an_expression(x):
    assert_same(*(slopes(DATA.het.ols("y", each)) for each in (x, ns - ns.min())))


@pytest.mark.parametrize("dtype", [pl.Int32, pl.Int64, pl.UInt64, pl.Decimal(38, 0)])
def test_a_label_made_by_arithmetic_stays_exact(dtype):
    data = DATA.cast({"firm": dtype}).with_columns(cell=pl.format("{} {}", firm, month))
    cell = firm * 2**32 + month
    assert_same(*(data.het.ols("y", "n", cov=het.Cluster(each)) for each in (cell, "cell")))
    assert_same(*(data.het.ols("y", n - n.mean().over(each)) for each in (cell, "cell")))
    by_formula = data.het.ols("y ~ C(firm * 2**32 + month)")
    assert by_formula.height == data["cell"].n_unique()


def test_a_key_keeps_its_dtype_and_raises_if_it_overflows_it():
    assert DATA.het.ols("y", by=n // 5000 * 5000).schema["n"] == pl.Int32
    with pytest.raises(pl.exceptions.InvalidOperationError, match="conversion from `i64` to `i32`"):
        DATA.het.ols("y", by=n * n)


def test_an_expression_that_cannot_be_inspected_is_refused():
    lock = threading.Lock()
    opaque = (n * n).map_batches(lambda s: lock and s, return_dtype=pl.Int32)
    with pytest.raises(ValueError, match="overflowing"):
        DATA.het.ols("y", opaque)


def test_an_unknown_form_of_expressions_is_refused(monkeypatch):
    monkeypatch.setattr(widening.Rewriter, "visit", lambda self, node, need: node)
    with pytest.raises(RuntimeError, match="cannot read the expressions"):
        widening._require_known_form.__wrapped__()


def test_float32_is_judged_at_its_resolution_through_expressions_but_not_against_itself():
    parts = RANDOM.uniform(1, 9, (3, 90)).astype(np.float32)
    data = DATA.with_columns(**dict(zip("abc", parts / parts.sum(axis=0), strict=True)))
    assert_status(data.het.ols("y", pl.col("a", "b", "c") * 100), "collinear")
    assert_status(data.het.ols("y ~ (a + b + c):n + n"), "collinear")
    years = DATA.with_columns(year=(2000 + n % 21).cast(pl.Float32))
    cubic = "y ~ year + I(year**2) + I(year**3)"
    assert_same(years.het.ols(cubic), years.cast(pl.Float64).het.ols(cubic))


WIDE = pl.DataFrame(RANDOM.normal(size=(1_100, 3_001)), [*(f"x{i}" for i in range(3_000)), "y"])


@pytest.mark.parametrize(
    ("formula", "width"),
    [
        ("y ~ .**4", 60),
        ("y ~ .**40", 60),
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), 60),
        ("y ~ " + "+".join(f"x{i}" for i in range(3_000)), 3_000),
        ("y ~ I(" + "+".join(f"x{i}" for i in range(3_000)) + ")", 3_000),
        ("y ~ I(x0 * 10**10**10)", 1),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_formula_that_is_too_large_is_refused(formula, width):
    with pytest.raises(ValueError, match=r"limit|too deeply|not a finite"):
        WIDE[:, [*range(width), -1]].lazy().het.ols(formula)


def test_a_long_formula_within_the_limit_is_fitted():
    x = [f"x{i}" for i in range(600)]
    assert_same(WIDE.het.ols("y ~ " + " + ".join(x)), WIDE.het.ols("y", x))


# Large enough to overflow its own type, and by another amount in each row.
SIZES = {
    pl.Int8: (60, 127),
    pl.UInt16: (40_000, 65_000),
    pl.Int32: (10**9, 2 * 10**9),
    pl.Int64: (5 * 10**18, 9 * 10**18),
}
a, b = pl.col("a"), pl.col("b")
both = pl.concat_list(a, b)


def large(dtype):
    values = np.random.default_rng(2).integers(*SIZES[dtype], (2, 40))
    return DATA.head(40).select("y", a=values[0], b=values[1]).cast({"a": dtype, "b": dtype})


@pytest.mark.parametrize("dtype", SIZES, ids=str)
@pytest.mark.parametrize(
    "make",
    [
        lambda: np.square(a),
        lambda: np.multiply(a, b),
        lambda: np.add(a, b),
        lambda: np.subtract(a, b),
        lambda: both.list.sum(),
        lambda: both.list.diff().list.last(),
        lambda: (both * both).list.max(),
        lambda: (both + a).list.first(),
        lambda: both.list.eval(pl.element().cum_sum()).list.last(),
        lambda: pl.concat_arr(a, b).arr.sum(),
        lambda: (pl.struct(a) * pl.struct(b.alias("a"))).struct.field("a"),
        lambda: pl.cum_sum_horizontal(a, b).struct.field("b"),
        lambda: pl.reduce(lambda total, each: total + each, [a, b]),
        lambda: pl.cum_reduce(lambda total, each: total * each, [a, b]).struct.field("b"),
        lambda: a.dot(b).over(pl.int_range(pl.len()) // 2),
        lambda: a.cumulative_eval(pl.element().sum()),
        lambda: a.rolling_map(lambda values: (values * values).sum(), 2, min_samples=1),
        lambda: pl.max_horizontal(a, b) * 2,
    ],
)
def test_no_function_of_integers_wraps(make, dtype, held_as=None):
    data = large(dtype).cast({"a": held_as or dtype, "b": held_as or dtype})
    expected = data.cast(pl.Float64).with_columns(x=make()).het.ols("y", "x")
    term = make().alias("x")
    data.lazy().select(term).collect_schema()  # Polars remembers a Python function's dtype.
    assert_same(data.het.ols("y", term), expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.power(a, 3),
        lambda: np.abs(np.square(a) + b),
        lambda: pl.fold(a, lambda total, each: total * each, [a, b]),
    ],
)
def test_a_python_function_is_right_until_no_integer_holds_it(make):
    for dtype in (pl.Int8, pl.UInt16, pl.Int32):
        test_no_function_of_integers_wraps(make, dtype)
    test_no_function_of_integers_wraps(make, pl.Int32, held_as=pl.Int64)
    with pytest.raises(pl.exceptions.InvalidOperationError, match="conversion"):
        large(pl.Int64).het.ols("y", make())


@pytest.mark.parametrize("declared", [None, pl.Int32])
def test_a_python_function_is_checked_against_wider_numbers(declared):
    data = large(pl.Int32)
    square = a.map_batches(lambda values: values * values, declared)
    assert_same(data.het.ols("y", square), data.het.ols("y", a**2))
    cube = a.map_batches(lambda values: values * values * values, declared)
    with pytest.raises((ValueError, pl.exceptions.ComputeError), match="may be overflowing"):
        data.het.ols("y", cube)


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.bitwise_and(a, 255),
        lambda: np.gcd(a, 12),
        lambda: a.map_batches(lambda values: values.hash(1) % 100, pl.UInt64),
        lambda: a.map_batches(lambda values: values % 7, pl.Int32),
        lambda: a.map_batches(lambda values: values.rank(), pl.Float64).over(b % 2),
        lambda: pl.map_batches([a, b], lambda pair: pair[0] > pair[1], pl.Boolean),
        lambda: a.map_elements(
            lambda value: len(hex(value).strip("f")) + [3, 1][value % 2], pl.Int64
        ),
        lambda: pl.reduce(lambda total, each: total ^ each, [a, b]),
        lambda: b.gather(a.arg_sort()),
    ],
)
def test_a_function_that_needs_integers_keeps_them(make):
    data = large(pl.Int32)
    assert_same(data.het.ols("y", make().alias("x")), data.with_columns(x=make()).het.ols("y", "x"))


LOOKUP = np.arange(7.0) ** 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: pl.fold(pl.lit(0, pl.Int64), lambda total, each: total + each % 10, [a, b]),
        lambda: pl.reduce(lambda one, other: one - other, [a, a.shift()]),
        lambda: pl.cum_reduce(lambda one, other: one - other, [a, b]).struct.field("b"),
        lambda: np.subtract(a, b),
        lambda: np.abs(a),
        lambda: np.add(a, 1) - b,
        lambda: np.mod(a, 10),
        lambda: np.mod(np.add(a, 1) + b, 10),
        lambda: (both - a.min()).list.first(),
        lambda: (pl.struct(a) - 2**60).struct.field("a"),
        lambda: a.rolling_max(2) - a.shift(),
        lambda: a.rolling_sum(2) - 2 * b,
        lambda: a.map_batches(lambda values: values - values.min(), pl.Int64),
        lambda: a.map_batches(lambda values: values % 10, pl.Int64),
        lambda: (a + 1).map_batches(lambda values: pl.Series(values.to_numpy() % 10), pl.Int64),
        lambda: (a % 7).map_batches(lambda k: pl.Series(LOOKUP[k.to_numpy()]), pl.Float64),
    ],
)
def test_integers_beyond_a_floats_digits_keep_them(make, capfd):
    near = 2**60 + np.random.default_rng(2).integers(0, 900, (2, 40))
    data = DATA.head(40).select("y", a=near[0], b=near[1])
    assert_same(data.het.ols("y", make().alias("x")), data.with_columns(x=make()).het.ols("y", "x"))
    assert not capfd.readouterr().err


def test_a_numpy_function_of_large_ids_gives_keys():
    data, key = large(pl.Int64), np.mod(a, 3).alias("key")
    assert_same(data.het.ols("y", by=key), data.with_columns(key).het.ols("y", by="key"))
    with pytest.raises(pl.exceptions.InvalidOperationError, match="conversion"):
        data.het.ols("y", by=np.square(a))


def test_a_shift_that_overflows_raises():
    for term in (
        np.left_shift(a, 3),
        a.map_batches(lambda v: pl.Series(v.to_numpy() << 3), pl.Int8),
    ):
        with pytest.raises((ValueError, pl.exceptions.ComputeError), match="may be overflowing"):
            large(pl.Int8).het.ols("y", term)


def test_durations_that_overflow_raise():
    data = large(pl.Int64).with_columns(a.cast(pl.Duration("ns")))
    for term in (a * 3, a + a, a.cum_sum(), a - a.sum()):
        with pytest.raises(pl.exceptions.InvalidOperationError, match="conversion"):
            data.het.ols("y", term)
    small = data.with_columns(a / 1000)
    for term in (a * 3, a + a, a.cum_sum(), a - a.sum()):
        assert_same(small.het.ols("y", term), small.with_columns(term).het.ols("y", "a"))


def polars_methods():
    """Each method of an expression, with the first simple arguments that give a number a row."""
    small = pl.DataFrame({"a": [3, 1, 2, 5], "b": [1, 0, 1, 2]}, dict.fromkeys("ab", pl.Int32))
    spaces = {"": a, "list.": both.list, "arr.": pl.concat_arr(a, b).arr}
    odd = {"inspect", "deserialize", "from_json", "pipe", "sample", "shuffle", "mode", "unique"}
    for prefix, space in spaces.items():
        for name in (name for name in dir(space) if name[0] != "_" and name not in odd):
            for arguments in [(), (1,), (b,), (b, 1)]:
                with suppress(Exception, pl.exceptions.PanicException):
                    expr = getattr(space, name)(*arguments)
                    if small.with_columns(x=expr)["x"].dtype.is_numeric():
                        yield prefix + name, expr, small
                        break


@pytest.mark.filterwarnings("ignore")
def test_every_method_of_polars_keeps_its_meaning_and_does_not_wrap():
    on_bits = ("hash", "bitwise", "reinterpret", "lower_bound", "upper_bound", "not_", "approx")
    count, big = 0, large(pl.Int32).select("a", "b")
    for name, expr, small in polars_methods():
        wide = widening.widen(expr, small.schema, "quantity")
        found, expected = (small.select(each).to_series().cast(pl.Float64) for each in (wide, expr))
        assert np.allclose(found, expected, rtol=1e-9, equal_nan=True), name
        try:
            expected = big.cast(pl.Float64).select(expr).to_series().cast(pl.Float64)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            continue
        if not name.startswith(on_bits):
            found = big.select(wide).to_series().cast(pl.Float64)
            assert np.allclose(found, expected, rtol=1e-9, equal_nan=True), name
            count += 1
    assert count > 100


def test_a_label_from_a_list_stays_exact_or_raises():
    cell = both.list.sum() % 5
    data = large(pl.Int32).with_columns(cell=(a.cast(pl.Int64) + b) % 5)
    assert_same(*(data.het.ols("y", cov=het.Cluster(each)) for each in (cell, "cell")))
    with pytest.raises(pl.exceptions.InvalidOperationError, match="conversion"):
        large(pl.Int64).het.ols("y", cov=het.Cluster(cell))
