"""Run a call on its engine, and by its route from the fit to the verb."""

import io
import tempfile
from pathlib import Path

import duckdb
import polars as pl

import polars_het as het
from tests.laws.calls import COLUMNS, STORED
from tests.support.engines import ENGINES, frames
from tests.support.engines.chain import Chain

CHOSEN = pl.col("g").eq_missing("b")


def through_duckdb(table):
    with tempfile.TemporaryDirectory() as folder, duckdb.connect() as connection:
        path = Path(folder, "table.parquet")
        table.write_parquet(path)
        connection.execute("SET TimeZone = 'Asia/Tokyo'")
        return connection.read_parquet(str(path)).pl()


def _through(write, read):
    def copy(table):
        getattr(table, write)(buffer := io.BytesIO())
        return read(io.BytesIO(buffer.getvalue()))

    return copy


TRANSIT = {
    "parquet": _through("write_parquet", pl.read_parquet),
    "duckdb": through_duckdb,
    "pandas": lambda table: pl.from_pandas(table.to_pandas()),
    "ndjson": _through("write_ndjson", lambda file: pl.read_ndjson(file, infer_schema_length=None)),
}


def run(call):
    engine = ENGINES[call.engine]()
    if call.route in COLUMNS:
        table = frames.selected(call.engine, call.rows, _columns(call))
        return table.unnest("coefficients") if call.verb == "fit" else table
    fit, model = call.fit(engine), call.model
    inputs = (each for name in ("x", "absorb", "endogenous") for each in model.get(name, ()))
    given = [each for each in inputs if isinstance(each, pl.Expr)]
    if call.route in STORED:
        table = fit.store().collect()
        fit = Chain(frames.eager, het.restore(TRANSIT[call.route](table), given))
    elif call.route == "combined":
        fit = Chain(frames.eager, _combined(call, engine, given))
    elif call.route == "filtered":
        fit = fit.filter(CHOSEN)
    return call.ask(fit)


def _combined(call, engine, expressions):
    """The parts are keyed by every column that is not summed."""
    decay = call.weights if isinstance(call.weights, het.Decay) else None
    keys = [*call.keys, *call.absorbed, *getattr(call.covariance, "columns", ())]
    keys += [each.time for each in (call.window, decay) if each]
    keys += {"chow": ["segment"], "stability": ["t"]}.get(call.verb, [])
    summed = call.but(absorbed=(), weights=None if decay else call.weights).model
    summed["by"] = list(dict.fromkeys(keys)) or None
    cuts = [call.rows.filter(pl.col("t").fill_null(0) % 3 == i) for i in range(3)]
    parts = [Chain(engine, rows).partial(**summed).collect() for rows in cuts]
    parts = [
        copy(part) if part.height else part
        for part, copy in zip(parts, list(TRANSIT.values())[1:], strict=True)
    ]
    roles = {"absorb": call.absorbed or None, "weights": decay, "cov": call.covariance}
    return het.combine(parts, call.model["by"] or [], **roles, expressions=expressions)


def _columns(call):
    options = {name: value for name, value in call.model.items() if name != "y"}
    over = list(call.keys) if call.route == "over" else []
    options["by"] = (options["by"] or [])[len(over) :] or None
    verbs = ["coefficients"] if call.verb == "fit" else ["fitted", "residual"]
    columns = {verb: getattr(pl.col("y").het, verb)(**options) for verb in verbs}
    return {verb: column.over(over) if over else column for verb, column in columns.items()}
