"""The compiled strategy gives what the dense one does, at every shape of its loops."""

import subprocess
import sys

import numpy as np
import polars as pl
import pytest

import polars_het as het
from polars_het.engine import streaming
from polars_het.engine.layout import Pass
from polars_het.engine.memory import MemoryEngine
from polars_het.engine.strategies.compiled import policy, runs
from tests.support import assert_same


@pytest.fixture
def compiling(monkeypatch):
    return lambda mode: monkeypatch.setenv(policy.SETTING, mode)


def frame(n_rows, k, n_groups, order="shuffled"):
    random = np.random.default_rng(k)
    x, g = random.normal(size=(k, n_rows)), random.integers(0, n_groups, n_rows)
    y = 30 + x.sum(axis=0) / k + np.exp(x[0] / 3) * random.normal(size=n_rows)
    y[random.random(n_rows) < (0.01 if order == "holed" else 0)] = np.nan
    columns = {f"x{i}": values for i, values in enumerate(x)}
    return pl.DataFrame({"g": np.sort(g) if order == "sorted" else g, "y": y, **columns})


@pytest.mark.parametrize(
    "shape",
    [
        (3, 1, 1),
        (5_003, 3, 1, "holed"),
        (5_003, 3, 7),
        (5_003, 3, 7, "sorted"),
        (5_003, 2, 400, "holed"),
        (2_001, 9, 3),
        (2_001, 13, 1),
        (3_001, 37, 4, "holed"),
    ],
    ids=str,
)
@pytest.mark.parametrize("lazy", [False, True])
def test_both_strategies_agree(shape, lazy, compiling, monkeypatch):
    monkeypatch.setattr(runs, "_BATCH_ROWS", 500)
    monkeypatch.setattr(runs, "_PLAIN_ROWS", 500)
    monkeypatch.setattr(streaming, "batch_rows", lambda _: 1_500)
    data = frame(*shape)

    def results(mode):
        compiling(mode)
        fit = (data.lazy() if lazy else data).het.robust_se("y", pl.col("^x.*$"), by="g", cov="HC4")
        tables = fit, fit.het.augment(), fit.het.bp(), fit.het.moments(), fit.het.fgls()
        return [table.lazy().collect() for table in tables]

    for got, expected in zip(results("always"), results("never"), strict=True):
        assert_same(got, expected.drop("g", "y", strict=False), 1e-7)


@pytest.mark.parametrize("function", ["exp", "expm1", "log", "log1p"])
def test_the_vector_functions_are_good_to_a_few_units_in_the_last_place(function, compiling):
    compiling("always")
    random = np.random.default_rng(0)
    sizes = np.concatenate([10 ** random.uniform(-320, 308, 9_000), random.uniform(0, 2, 9_000)])
    sizes = np.concatenate([sizes, random.uniform(0, 750, 9_000), [0, 1, np.inf, np.nan]])
    x = np.concatenate([sizes, -sizes])
    kernel = Pass(lambda rows: rows.stack(rows.apply(function, rows.column("x"))))
    ((_, values),) = MemoryEngine.over(pl.DataFrame({"x": x}), []).rows.evaluate(kernel)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(values[0], getattr(np, function)(x), rtol=1e-15, atol=1e-323)


def test_the_same_call_gives_the_same_bits_and_rounding_does_not_grow(compiling):
    compiling("always")
    data = frame(2**21, 1, 3).with_columns(x0=0.1)
    first, *again = (
        data.het.ols("y", "x0", by="g", intercept=False).het.moments() for _ in range(3)
    )
    assert all(first.equals(each) for each in again)
    squares = first["xtx"].list.first().list.first()
    np.testing.assert_allclose(squares, first["n_obs"] * 0.1**2, rtol=2e-14)


def test_only_work_that_repays_it_is_compiled(compiling):
    compiling("auto")
    assert policy.repays(5e6, 7, 1)
    assert not policy.repays(1e5, 7, 1_000)
    compiling("sometimes")
    with pytest.raises(ValueError, match=policy.SETTING):
        het.on(frame(9, 1, 1)).ols("y")


@pytest.mark.parametrize("installed", [True, False])
def test_a_small_job_and_one_without_the_extra_load_no_compiler(installed):
    code = f"""
import sys, numpy as np, polars as pl, polars_het
if not {installed}:
    sys.modules["llvmlite"] = None
n = 1_000 if {installed} else 6_000_000
assert pl.DataFrame({{"y": np.arange(n) % 2.0}}).het.robust_se("y")["estimate"].round(9)[0] == 0.5
assert sys.modules.get("llvmlite") is None
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("exponent", [0, 1, 2, 3, 4, 5, -1, -3, 0.5, 1.5, 17, 18, -21, "e"])
def test_a_power_is_numpys_also_of_a_negative_number(exponent, compiling):
    compiling("always")
    x = np.repeat([-2.5, -1.0, -0.3, 0.0, 0.7, 1.0, 3.0], 5)
    e = np.tile([-3.0, 0.0, 0.5, 2.0, 7.0], 7)

    def kernel(rows):
        power = rows.column("e") if exponent == "e" else exponent
        return rows.stack(rows.column("x") ** power, rows.indicator(rows.column("x") != 1))

    engine = MemoryEngine.over(pl.DataFrame({"x": x, "e": e}), [])
    ((_, values),) = engine.rows.evaluate(Pass(kernel))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(values[0], x ** (e if exponent == "e" else exponent), rtol=1e-14)
    assert (values[1] == (x != 1)).all()


def test_a_buffer_of_another_type_never_reaches_machine_code():
    column, places = np.arange(4.0), np.arange(4, dtype=np.int32)
    frozen = np.broadcast_to(column, 4)
    for target, source, order in [
        (column.copy(), column, places.astype(np.int64)),
        (column.copy(), column.astype(np.float32), places),
        (column.copy(), np.arange(8.0)[::2], places),
        (frozen, column, places),
    ]:
        with pytest.raises(TypeError, match="must be a contiguous"):
            runs.sort_into([target], [source], order)


@pytest.mark.parametrize("by", [None, "g"])
def test_it_works_where_numpys_default_integer_has_32_bits(by, compiling, monkeypatch):
    class Windows:
        def __getattr__(self, name):
            def narrowed(*arguments, **options):
                result = getattr(np, name)(*arguments, **options)
                return result if "dtype" in options else result.astype(np.int32)

            return narrowed if name in ("array", "flatnonzero") else getattr(np, name)

    data = frame(500, 2, 3)
    expected = data.het.robust_se("y", "x0", by=by)
    compiling("always")
    monkeypatch.setattr(runs, "np", Windows())
    assert_same(data.het.robust_se("y", "x0", by=by), expected)
