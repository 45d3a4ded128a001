"""`het fit`, `het test`, `het score` and `het sql`."""

import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

import click
import polars as pl

import polars_het as het
from polars_het.command.failures import bad_call, say
from polars_het.command.flags import span
from polars_het.command.inputs import Rows, columns_read, names_in, stored_model
from polars_het.command.outputs import Output, statuses
from polars_het.common.queries import collect
from polars_het.covariance import Cov
from polars_het.namespace import Het
from polars_het.sources.files.options import FileError

_OWN = ["z", "variance", "method", "q", "power", "offset", "level", "order_by", "split_by"]
_COLUMNS = "by absorb weights frequency cluster time offset z order_by split_by ar1 random_effects"
_OVER_TIME: Mapping[str, Callable[[str], Cov]] = {
    "newey-west": het.NeweyWest,
    "driscoll-kraay": het.DriscollKraay,
}


def covariance(flags: Mapping[str, Any]) -> Cov | None:
    cov, clusters = flags.get("cov"), flags.get("cluster")
    kind = (cov or "CR1").upper()
    if clusters and not kind.startswith("CR"):
        raise click.UsageError(f"--cluster takes --cov CR0, CR1, CR2 or CR3, and not {cov}")
    if cov is not None and kind.startswith("CR") and not clusters:
        raise click.UsageError(f"--cov {cov} needs --cluster")
    if cov is not None and cov in _OVER_TIME:
        return _OVER_TIME[cov](_time(flags, f"--cov {cov}"))
    return het.Cluster(*clusters, kind=kind) if clusters else cov  # type: ignore[arg-type]


def _time(flags: Mapping[str, Any], needer: str) -> str:
    if flags["time"] is None:
        raise click.UsageError(f"{needer} needs --time")
    return str(flags["time"])


def _model(flags: Mapping[str, Any]) -> dict[str, Any]:
    weights = [flags["weights"], flags["frequency"] and het.Frequency(flags["frequency"])]
    if (half_life := span(flags.get("half_life"))) is not None:
        weights.append(het.Decay(_time(flags, "--half-life"), half_life))
    if len(given := list(filter(None, weights))) > 1:
        raise click.UsageError("give only one of --weights, --frequency and --half-life")
    if "~" not in flags["formula"]:
        raise click.UsageError(f"FORMULA is as in 'units ~ price'; got {flags['formula']!r}")
    by, absorb = (list(flags[name]) or None for name in ("by", "absorb"))
    return {"y": flags["formula"], "by": by, "absorb": absorb, "weights": next(iter(given), None)}


def _own(verb: str, flags: Mapping[str, Any], *more: str) -> dict[str, Any]:
    """The options that only some verbs have."""
    known = inspect.signature(getattr(Het, verb)).parameters
    given = {name: flags[name] for name in (*_OWN, *more) if flags.get(name) not in (None, ())}
    if others := [name for name in given if name not in known]:
        raise click.UsageError(f"--{others[0].replace('_', '-')} does not go with {verb}")
    for name, value in given.items():
        if isinstance(value, tuple):
            given[name] = value[0] if len(value) == 1 and verb == "quantile" else list(value)
    return given | ({"progress": True} if "progress" in known and sys.stderr.isatty() else {})


def _rows(flags: Mapping[str, Any]) -> Rows:
    used = names_in(flags["formula"], *map(flags.get, _COLUMNS.split()))
    return Rows.of(flags["source"], flags, used)


def _fitted(rows: Rows, verb: str, options: Mapping[str, Any]) -> pl.DataFrame:
    fit = rows.run(lambda on: getattr(on, verb)(**options))
    return Het(fit).collect()


def fit(flags: Mapping[str, Any]) -> None:
    output, verb = Output.of(flags), flags["estimator"]
    with bad_call():
        options = _model(flags) | _own(verb, flags)
        if (cov := covariance(flags) or ("HC3" if verb in ("ols", "wls") else None)) is not None:
            options["cov"] = cov
    errors = [het.AR1(flags["ar1"])] if flags["ar1"] else []
    errors += [het.RandomEffects(flags["random_effects"])] if flags["random_effects"] else []  # type: ignore[list-item]
    if len(errors) != (verb == "gls"):
        raise click.UsageError("--estimator gls goes with one of --ar1 and --random-effects")
    if flags["time"] and not (flags["half_life"] or flags["cov"] in _OVER_TIME):
        raise click.UsageError("--time serves only --half-life, and a --cov over time")
    if flags["calibrate"] and not flags["store"]:
        raise click.UsageError("--calibrate changes only the stored fit, so it needs --store")
    options |= {"omega": errors[0]} if errors else {}
    with (rows := _rows(flags)).explaining():
        if flags["calibrate"]:
            rows.plan(lambda on: Het(getattr(on, verb)(**options)).calibrate())
        table = _fitted(rows, verb, options)
        output.keep(Het(table).calibrate() if flags["calibrate"] else table)
    output.finish(table, len(flags["by"]))


def test(flags: Mapping[str, Any]) -> None:
    output, verb = Output.of(flags), flags["test"].replace("-", "_")
    with bad_call():
        model = _model(flags)
    if flags["cluster"] and verb != "stability":
        raise click.UsageError("--cluster goes only with --test stability")
    if output.alpha is not None and verb == "diagnose":
        raise click.UsageError("--alpha does not go with diagnose, which adjusts its own tests")
    options = _own(verb, flags, "time")

    def call(on: Het[Any]) -> Any:
        if verb != "stability":
            return getattr(on, verb)(**model, **options)
        cov = covariance(flags) or "HC1"
        return Het(on.ols(**model, cov=cov)).stability(_time(flags, "--test stability"))

    with (rows := _rows(flags)).explaining():
        table = collect(rows.run(call).lazy())
    output.finish(table, len(flags["by"]))


def _unusual(scored: pl.LazyFrame, prefix: str, below: float) -> pl.DataFrame:
    """With several responses, the least p-value counts."""
    least = pl.min_horizontal(pl.selectors.starts_with(f"{prefix}p_value"))
    return collect(scored.filter(least < below).sort(least, maintain_order=True))


def score(flags: Mapping[str, Any]) -> None:
    output, stored = Output.of(flags), stored_model(flags["model"])
    fit, known = Het(het.restore(stored)), columns_read(stored)
    options = {name: flags[name] for name in ("interval", "level") if flags[name] is not None}
    if flags["anomalies"] and options:
        raise click.UsageError("--anomalies gives p-values, and takes no --interval or --level")
    if flags["below"] is not None and not flags["anomalies"]:
        raise click.UsageError("--below needs --anomalies")
    if "level" in options and "interval" not in options:
        raise click.UsageError("--level needs --interval")
    rows = Rows.of(flags["source"], flags, known, filter(known.get, known))
    with rows.explaining():
        try:
            with bad_call(unless=(pl.exceptions.ColumnNotFoundError, TypeError)):
                verb: Any = fit.anomalies if flags["anomalies"] else fit.predict
                scored: pl.LazyFrame = verb(rows.frame, prefix=flags["prefix"], **options)
        except pl.exceptions.ColumnNotFoundError as error:
            raise FileError(str(error).replace("`predict(new)`", "MODEL")) from None
        first = scored.collect_schema().names()[len(rows.frame.collect_schema())]
        counts: list[tuple[int, int]] = []

        def counted(batch: pl.DataFrame) -> pl.DataFrame:
            counts.append((batch.height, batch[first].null_count()))
            return batch

        scored = scored.map_batches(
            counted, streamable=True, predicate_pushdown=False, projection_pushdown=False
        )
        listed = (
            None if flags["below"] is None else _unusual(scored, flags["prefix"], flags["below"])
        )
        output.send(scored if listed is None else listed)
    total, lacking = (sum(each[i] for each in counts) for i in (0, 1))
    why = ", as they lack a value, or the fit lacks their group or level" * bool(lacking)
    say(f"{total:,} rows, of which {lacking:,} have no prediction{why}")
    groups = statuses(stored, stored.columns.index("n_obs"))
    output.exit(groups, 0 if listed is None else listed.height, lacking=bool(lacking))


def sql(flags: Mapping[str, Any]) -> None:
    options = {name: flags[name] for name in ("dialect", "table", "prefix") if flags[name]}
    if flags["model"] is None:
        if options or flags["source"]:
            raise click.UsageError("these options need a MODEL")
        text = het.sql.script(flags["temporary"])
    elif flags["source"] is None or flags["temporary"]:
        raise click.UsageError("MODEL needs --source, the table to score, and takes no --temporary")
    else:
        fit = Het(het.restore(stored_model(flags["model"])))
        with bad_call():
            text = fit.to_sql(flags["source"], **options) + "\n"
    sys.stdout.buffer.write(text.encode())
