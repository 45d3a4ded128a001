"""Run a chain on another library's frame, which `predict` gets too."""

import duckdb
import polars as pl
import pyarrow.dataset

import polars_het as het
from tests.support.engines import frames


def relation(data):
    connection = duckdb.connect(config={"threads": 1})
    zones = (getattr(dtype, "time_zone", None) for dtype in data.dtypes)
    connection.execute("SET TimeZone = ?", [next(filter(None, zones), "UTC")])
    connection.from_arrow(data.to_arrow()).create("rows")
    return connection.table("rows")


KINDS = {
    "pandas": lambda data: data.to_pandas(use_pyarrow_extension_array=True),
    "dataset": lambda data: pyarrow.dataset.dataset(data.to_arrow()),
    "relation": relation,
}


def through(kind):
    def foreign(value):
        return KINDS[kind](value) if isinstance(value, pl.DataFrame) else value

    def run(data, calls):
        (verb, args, options), *rest = (
            (verb, list(map(foreign, args)), {k: foreign(v) for k, v in options.items()})
            for verb, args, options in calls
        )
        return frames.eager(getattr(het.on(foreign(data)), verb)(*args, **options), rest)

    return run
