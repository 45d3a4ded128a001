"""Run a chain on DuckDB, as one call of a macro."""

import os
from datetime import timedelta
from functools import cache

import duckdb
import polars as pl
import pytest

import polars_het as het
from polars_het.sql import install
from tests.support import fetched

COLUMN_OPTIONS = (
    "y",
    "x",
    "by",
    "weights",
    "z",
    "order_by",
    "split_by",
    "time",
    "unit",
    "cluster",
    "frequency",
    "absorb",
    "across",
    "offset",
    "endogenous",
    "instruments",
)
MODEL_OPTIONS = ("y", "x", "by", "weights", "intercept", "absorb")
FGLS_OPTIONS = ("z", "variance", "method", "max_iter", "tol")
ONLY_POLARS = {"tweedie", "quantile", "koenker_bassett", "calibrate", "anomalies"}
OWN_MACRO = ("poisson", "logit", "iv")  # which no other macro takes as its `fit`
ESTIMATORS = ("ols", "wls", "gls", "fgls", *OWN_MACRO)
DECISIONS = ("pool", "shrink", "rank")
USE_COVARIANCE = (
    *ESTIMATORS,
    *DECISIONS,
    "robust_se",
    "glance",
    "vcov",
    "wald",
    "predict",
    "store",
    "chow",
)
FITTED = het.fitted().meta.root_names()[0]


class Sql(str):
    """Text that is passed to the macro as it is."""


def literal(value):
    if isinstance(value, Sql):
        return value
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, timedelta):
        return f"to_microseconds({value // timedelta(microseconds=1)})"
    if isinstance(value, float):
        return f"'{value!r}'::DOUBLE"
    return "NULL" if value is None else str(value)


def arguments(options):
    return [f'"{name}" := {literal(value)}' for name, value in options.items()]


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


SESSIONS = {
    "plain": ["ieee_floating_point_ops = false"],  # So that a division by 0 shows.
    "unusual": [
        "integer_division = true",
        "default_order = 'DESC'",
        "default_null_order = 'NULLS_FIRST'",
        "scalar_subquery_error_on_multiple_rows = false",
    ],
}
session = os.environ.get("HET_SQL_SESSION", "plain")


@cache
def _connection(settings):
    result = duckdb.connect()
    install(result)
    for setting in SESSIONS[settings]:
        result.execute(f"SET {setting}")
    return result


def connection():
    return _connection(session)


def store(name, frame):
    """Make a table of a frame. Arrow carries neither 128-bit integers nor the order of an Enum."""
    carried, types = [], []
    for i, column in enumerate(frame):
        value = f"c{i}"
        if column.dtype == pl.Int128:
            column, value = column.cast(pl.String), f"{value}::HUGEINT"
        elif isinstance(column.dtype, pl.Enum):
            value += f"::ENUM({literal(column.dtype.categories.to_list())[1:-1]})"
        carried.append(column.alias(f"c{i}"))
        types.append(f"{value} AS {quoted(column.name)}")
    connection().register("carried", pl.DataFrame(carried).to_arrow())
    connection().execute(
        f"CREATE OR REPLACE TABLE {name} AS SELECT {', '.join(types)} FROM carried"
    )


class Columns:
    """Gives the columns that options name, and computes expressions as a user would in a CTE."""

    def __init__(self, data):
        self.data, self.computed = data, {}

    def names(self, option, value):
        if isinstance(value, list | tuple):
            return [name for item in value for name in self.names(option, item)]
        if isinstance(value, pl.Expr):
            if value.meta.eq(het.fitted()):
                return [Sql("het_fitted()")]
            if FITTED in value.meta.root_names():
                pytest.skip("an expression of the fitted values needs Polars")
            return [self.add(value, name) for name in self.data.select(value).columns]
        if value is None:
            return []
        dtype = self.data.schema.get(value)
        if option == "y" and dtype is None and "~" in value:
            pytest.skip("a formula needs Polars")
        if option in ("x", "z", "endogenous", "instruments") and isinstance(
            dtype, pl.String | pl.Categorical | pl.Enum
        ):
            listed = isinstance(dtype, pl.Enum)
            levels = dtype.categories.to_list() if listed else self.data[value].n_unique() + 1
            return [Sql(f"het_category({literal(value)}, {literal(levels)})")]
        return [value]

    def add(self, expression, name):
        values = self.data.select(expression).get_column(name)
        if name in self.data.columns and not values.equals(self.data.get_column(name)):
            name = f"{name} (computed)"
        if name not in self.data.columns:
            self.computed[name] = pl.struct(expression).struct[values.name].alias(name)
        return name

    def resolve(self, options):
        if isinstance(counts := options.get("weights"), het.Frequency):
            options = options | {"weights": None, "frequency": counts.column}
        if isinstance(by := options.get("by"), list) and by and isinstance(by[-1], het.Window):
            window = Sql(f"het_window({', '.join(arguments(vars(by[-1])))})")
            options = options | {"by": by[:-1], "window": window}
        named = [*COLUMN_OPTIONS, *["omega"] * (options.get("cov") == "known")]
        return {k: self.names(k, v) if k in named else v for k, v in options.items()}

    def extend(self, frame):
        return frame.with_columns(
            value
            for value in self.computed.values()
            if set(value.meta.root_names()) <= set(frame.columns)
        )


def covariance_options(cov):
    if isinstance(cov, het.Cluster):
        return {"cov": "cluster" if cov.kind == "CR1" else cov.kind, "cluster": cov.columns}
    if isinstance(cov, het.NeweyWest | het.DriscollKraay):
        name = "newey_west" if isinstance(cov, het.NeweyWest) else "driscoll_kraay"
        return {"cov": name, "time": cov.time, "lags": cov.lags, "step": cov.step}
    if isinstance(cov, het.Known):
        if not isinstance(cov.omega, str | pl.Expr):
            pytest.skip("an n by n matrix needs Polars")
        return {"cov": "known", "omega": cov.omega, "sigma2": cov.sigma2}
    return {"cov": cov}


def gls_options(omega):
    if isinstance(omega, het.AR1):
        return {"omega": "ar1", "time": omega.time, "rho": omega.rho}
    if isinstance(omega, het.RandomEffects):
        return {"omega": "random_effects", "unit": omega.unit, "time": omega.time}
    return pytest.skip("an n by n matrix needs Polars")


def restrictions(hypotheses, terms):
    """Read linear restrictions off their values at zero and at each axis."""
    lhs, rhs, k = [], [], len(terms)
    probe = [1.25 + 0.75 * i for i in range(k)]
    points = [[0.0] * k, *([float(i == j) for j in range(k)] for i in range(k)), probe]
    grid = pl.DataFrame(points, schema=terms, orient="row")
    for hypothesis in (h for h in hypotheses if not isinstance(h, str)):
        if grid.select(hypothesis).dtypes == [pl.Boolean]:
            left, right = hypothesis.meta.pop()
            hypothesis = left - right
        for values in grid.select(hypothesis):
            zero, *axes, at_probe = values.to_list()
            row = [value - zero for value in axes]
            if at_probe != pytest.approx(
                zero + sum(a * b for a, b in zip(row, probe, strict=True))
            ):
                pytest.skip("a nonlinear restriction needs Polars")
            lhs, rhs = [*lhs, row], [*rhs, -zero]
    return {"terms": [h for h in hypotheses if isinstance(h, str)], "lhs": lhs, "rhs": rhs}


def translate(calls, columns):
    """The macro, its options, and the columns that only earlier links of the chain required."""
    (first, _, start), (verb, hypotheses, options) = calls[0], calls[-1]
    if verb == "delta":
        pytest.skip("the delta method needs Polars")
    if {call.verb for call in calls} & ONLY_POLARS:
        pytest.skip("this verb needs Polars")
    if first in OWN_MACRO:
        if verb not in (first, "robust_se", "first_stage") or len(calls) > 2:
            pytest.skip("this verb has no macro for such a fit")
        own = {"dist": "t", "cov": "HC3"} if verb == "robust_se" else {}
        own = {name: value for name, value in (start | own | options).items() if name != "progress"}
        cov = columns.resolve(covariance_options(own.pop("cov", "HC1")))
        return "first_stage" if verb == "first_stage" else first, columns.resolve(own) | cov, []
    model = columns.resolve({name: start[name] for name in MODEL_OPTIONS if name in start})
    own = {name: value for name, value in options.items() if name not in (*MODEL_OPTIONS, "cov")}
    own.pop("progress", None)

    covariances = [
        columns.resolve(covariance_options(cov))
        for call in calls
        if (cov := call.options.get("cov") or ("HC3" if call.verb == "robust_se" else None))
    ]
    cov = covariances.pop() if covariances and verb in USE_COVARIANCE else {}
    if verb in DECISIONS and not cov:
        cov = {"cov": "classical"}
    required = [n for c in covariances for k in ("cluster", "time", "omega") for n in c.get(k, [])]

    estimator = {}
    if first == "gls":
        estimator = columns.resolve(gls_options(start["omega"]))
    elif first == "fgls":
        estimator = columns.resolve({name: start[name] for name in FGLS_OPTIONS if name in start})
    if verb == "gls" and "time" in cov:
        verb = "robust_se"  # The two times may differ, which only `fit` can say.
        del own["omega"]
    if verb in ("gls", "fgls"):
        return verb, model | own | estimator | cov, required
    if verb == "wald":
        terms = ["Intercept"] * model.get("intercept", True) + model.get("x", [])
        own |= restrictions(hypotheses, terms)
    if first in ("gls", "fgls"):
        own["fit"] = Sql(f"het_fit_{first}({', '.join(arguments(estimator))})")
    return verb, model | columns.resolve(own) | cov, required


def adjusted(table, options):
    store("tests", table)
    query = "FROM het_adjust(" + ", ".join(["'tests'", *arguments(options)]) + ")"
    return fetched(connection(), query).cast(table.schema)


def run(data, calls):
    if calls[-1].verb == "adjust":
        return adjusted(run(data, calls[:-1]) if calls[:-1] else data, calls[-1].options)
    columns = Columns(data)
    verb, options, required = translate(calls, columns)
    source, given = columns.extend(data), options.get("new", data)
    if required:
        present = pl.all_horizontal(
            pl.col(c).is_not_null() & (pl.col(c) == pl.col(c)) for c in required
        )
        floats = [pl.col(c).is_not_nan() for c in required if source.schema[c].is_float()]
        (y,) = options["y"]
        source = source.with_columns(
            pl.when(present, *floats).then(pl.col(y)).alias("y (required)")
        )
        options["y"] = "y (required)"
    zones = [dtype.time_zone for dtype in data.dtypes if getattr(dtype, "time_zone", None)]
    connection().execute(f"SET TimeZone = {literal((zones or ['UTC'])[0])}")
    store("data", source)
    if verb == "predict":
        store("new_data", columns.extend(given))
        options["new"] = "new_data"
    query = f"FROM het_{verb}('data', {', '.join(arguments(options))})"
    result = fetched(connection(), query)

    # What Arrow cannot carry back is restored, and the columns computed here are taken out.
    if verb in ("augment", "predict"):
        helpers = {*columns.computed, "y (required)"}
        result = result[[name for name in result.columns if name not in helpers]]
        types = given.dtypes
    else:
        by = calls[0].options.get("by")
        ends = (
            [each.time for each in by if isinstance(each, het.Window)]
            if "window" in options
            else []
        )
        keys = [k for k in options.get("by", []) if verb != "pool" or k in result.columns]
        types = [source.schema[name] for name in (*keys, *ends)]
    restored = (pl.Enum, pl.Categorical, pl.Int128, pl.Datetime, pl.Duration)
    return result.with_columns(
        column.cast(dtype)
        for column, dtype in zip(result, types, strict=False)
        if isinstance(dtype, restored)
    )
