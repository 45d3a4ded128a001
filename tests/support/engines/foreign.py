"""Run a chain on another library's frame, which `predict` gets too."""

from contextlib import ExitStack, contextmanager, nullcontext

import duckdb
import polars as pl
import pyarrow.dataset

import polars_het as het
from tests.support.engines import frames


@contextmanager
def relation(data):
    """On DuckDB 1, a relation does not keep its connection open."""
    with duckdb.connect(config={"threads": 1}) as connection:
        zones = (getattr(dtype, "time_zone", None) for dtype in data.dtypes)
        connection.execute("SET TimeZone = ?", [next(filter(None, zones), "UTC")])
        connection.from_arrow(data.to_arrow()).create("rows")
        yield connection.table("rows")


KINDS = {
    "pandas": lambda data: nullcontext(data.to_pandas(use_pyarrow_extension_array=True)),
    "dataset": lambda data: nullcontext(pyarrow.dataset.dataset(data.to_arrow())),
    "relation": relation,
}


def through(kind):
    def run(data, calls):
        def foreign(value):
            is_frame = isinstance(value, pl.DataFrame)
            return stack.enter_context(KINDS[kind](value)) if is_frame else value

        with ExitStack() as stack:
            (verb, args, options), *rest = (
                (verb, list(map(foreign, args)), {k: foreign(v) for k, v in options.items()})
                for verb, args, options in calls
            )
            return frames.eager(getattr(het.on(foreign(data)), verb)(*args, **options), rest)

    return run
