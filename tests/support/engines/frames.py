"""Run a chain on Polars: eagerly, with every kernel compiled, or lazily by either strategy."""

import os
import re
from unittest import mock

import polars as pl

from polars_het.engine import short_groups, streaming
from polars_het.sources.reading import budget


def apply(frame, calls):
    for verb, args, options in calls:
        frame = getattr(frame.het, verb)(*args, **options)
    return frame


def eager(data, calls):
    result = apply(data, calls)
    assert isinstance(result, pl.DataFrame)
    return result


def compiled(data, calls):
    with mock.patch.dict(os.environ, POLARS_HET_COMPILE="always"):
        return eager(data, calls)


def lazy(strategy, memory="0"):
    def run(data, calls):
        # Batches of a few hundred rows, so that small data also has sums to merge.
        with (
            mock.patch.dict(os.environ, POLARS_HET_MEMORY=memory),
            mock.patch.object(streaming, "forced_strategy", strategy),
            mock.patch.object(streaming, "batch_rows", lambda _: max(100, data.height // 3)),
        ):
            query = apply(data.lazy(), calls)
            promised = query.collect_schema()
            result = query.collect()
        assert result.schema == promised
        return result

    return run


def spilled(data, calls):
    """As if the source were a CSV file that is too large to hold."""
    with mock.patch.object(budget, "_COSTLY", re.compile("")):
        return lazy("dense")(data, calls)


def in_shares(data, calls):
    """As if the groups were very many, and all short."""
    with mock.patch.multiple(short_groups, MANY_GROUPS=1, _MATRICES=10**6):
        return lazy("dense")(data, calls)


def selected(engine, data, columns):
    """Column expressions, with a value for each row."""
    if engine in ("eager", "compiled"):
        with mock.patch.dict(
            os.environ, {"POLARS_HET_COMPILE": "always"} if engine == "compiled" else {}
        ):
            return data.with_columns(**columns)[list(columns)]
    query = data.lazy().with_columns(**columns).select(*columns)
    return query.collect(engine="streaming" if engine == "dense" else "in-memory")
