"""Each feature is defined by a plainer call, which must give the same table.

A law takes a call and its result. It yields plainer calls, each with what its result must be and
a function that puts that result in the same form. `hold` applies them until no feature is left.
"""

import re
from datetime import datetime, timedelta
from functools import reduce

import numpy as np
import polars as pl
import polars.selectors as cs

import polars_het as het
from tests.laws.calls import COLUMNS, ESTIMATORS, VERBS, Terms
from tests.laws.comparing import assert_equal
from tests.laws.decisions import check_decision
from tests.laws.routes import CHOSEN, run
from tests.support import without

ACROSS_GROUPS = ("koenker_p_adjusted", "advice")
OF_OWN_ROWS = ("augment", "anomalies")
AVERAGES = ("margins", "average_effect")
ERRORS = ("std_error", "statistic", "p_value", "conf_low", "conf_high", "df", "status")
BOUNDS = {"poisson": [0], "tweedie": [0], "gamma": [], "logit": [0, 1]}


def hold(call, result):
    law = next((law for law, applies in LAWS if applies(call)), None)
    for plainer, expected, shaped in law(call, result) if law else ():
        found = run(plainer)
        assert_equal(expected, shaped(found), plainer, law.__name__)
        if not plainer.is_last:
            hold(plainer, found)


def _as_it_is(table):
    return table


def _added(call, table):
    """Of a verb that keeps its rows, only what it adds."""
    return (
        without(table, *(name for name in call.rows.columns if name != "id"))
        if "id" in table.columns
        else table
    )


def engine(call, result):
    """Lazy, compiled, SQL and Spark give the eager call."""
    yield call.but(engine="eager"), result, _as_it_is


def stored(call, result):
    """A restored or a combined fit is the live one."""
    if call.verb == "shrink" and call.estimator in (
        *BOUNDS,
        "quantile",
    ):  # Other terms need the rows.
        keys, has = result.columns[: result.columns.index("term")], pl.col("estimate").is_not_null()
        untouched = (pl.col("status") == "too_few_groups") & ~has.any().over(*keys or ["n_obs"])
        known = result.select(has | untouched).to_series()
        yield call.but(route="live"), result.filter(known), lambda table: table.filter(known)
    else:
        yield call.but(route="live"), result, _as_it_is


def filtered(call, result):
    """A fit of some groups has their rows of the whole fit."""

    def chosen(table):
        return without(table.filter(CHOSEN), *ACROSS_GROUPS)

    yield call.but(route="live"), chosen(result), chosen


def expressions(call, result):
    """`pl.col().het` gives the columns of `augment`, or each row's coefficients."""
    if call.verb == "augment":
        yield call.but(route="live"), result, lambda table: table["fitted", "residual"]
        return
    keys = [*call.keys, *([call.window.time] if call.window else [])]

    def spread(table):
        wide = table.with_columns(one=0).pivot("term", index=["one", *keys], values="estimate")
        rows = call.rows.with_columns(one=0)["one", *keys]
        return rows.join(
            wide, on=rows.columns, how="left", nulls_equal=True, maintain_order="left"
        )[result.columns]

    yield call.but(route="live"), result, spread


def responses(call, result):
    """Each response is fitted alone."""
    for name in call.responses:
        new = call.new.with_columns(y=name) if "y" in call.new.columns else call.new
        alone = call.but(
            rows=call.rows.with_columns(y=name), new=new, responses=(), is_last=name != "y"
        )
        if "id" in result.columns:
            suffix = f"_{name}"
            own = result.select("id", cs.ends_with(suffix))
            own = own.rename({column: column.removesuffix(suffix) for column in own.columns})
            yield alone, own, lambda table: _added(call, table)
        else:
            yield alone, result.filter(response=name).drop("response"), _as_it_is


def decision(call, result):
    """The verbs across groups follow from the coefficient table."""
    table = run(plain := call.but(verb="margins" if "margins" in call.verb else "fit"))
    check_decision(call, result, table)
    hold(plain, table)
    return ()


def _reads(call):
    """The columns in which a row must be complete."""
    ((_, calls),) = [call.ask(call.fit(lambda *both: both))]
    names = set(re.findall(r"\b(?:x1|x2|n)\b", str(call.terms.x))) | set(call.names)
    names |= {"cost", "tax"} if call.estimator in ("2sls", "gmm") else set()
    pending = [
        value
        for each in calls
        for name, value in each.options.items()
        if name not in ("by", "new", "form")
    ]
    for value in pending:
        if isinstance(value, str):
            names.add(value)
        elif isinstance(value, list | tuple):
            pending += value
        elif not isinstance(value, pl.Expr):
            pending += getattr(value, "__dict__", {}).values()
    return ({"y", *names, *call.dummies, *np.hstack([(), *call.absorbed])}) & set(call.rows.columns)


def _copies(call):
    """How many usable rows each row stands for."""
    complete = [
        pl.col(n).is_not_nan() if call.rows.schema[n].is_float() else pl.col(n).is_not_null()
        for n in _reads(call)
    ]
    weight = getattr(call.weights, "column", call.weights)
    weight = None if isinstance(weight, het.Decay) else weight
    usable = pl.all_horizontal(*complete, pl.col(weight) != 0 if weight else True).fill_null(False)
    return pl.when(usable).then(pl.col("f") if weight == "f" else 1).otherwise(0)


def _ends(times, every):
    """From the first point of the grid at or after the first time, to that for the last."""
    if every is None:
        return sorted(set(times))
    if isinstance(every, int):
        points = range(0, 1000, every)
    else:
        # Python's sums follow the wall clock.
        midnight = datetime(2023, 3, 1, tzinfo=times[0].tzinfo)
        points = [midnight + timedelta(hours=12 * i) for i in range(60)]
    last = min(point for point in points if point >= max(times))
    return [point for point in points if min(times) <= point <= last]


def window(call, result):
    """A window is its rows alone."""
    spec, time, keys = call.window, pl.col(call.window.time), list(call.keys)
    if spec.rows and isinstance(call.weights, het.Frequency):
        yield from frequency(call, result)
        return
    timed = call.rows.filter(time.is_not_null()).with_columns(copies=_copies(call), one=0)
    pieces, ends = [], []
    for rows in timed.partition_by("one", *keys):
        for point in _ends(rows[spec.time].to_list(), spec.every):
            end = pl.lit(point, rows.schema[spec.time])
            own = rows.filter(time <= end).with_columns(end=end)
            if spec.period:
                own = own.filter(
                    time
                    > (
                        end.dt.offset_by(f"-{spec.period}")
                        if spec.time == "at"
                        else end - spec.period
                    )
                )
            tied = False
            if spec.rows:
                own = own.sort(time, maintain_order=True)
                own = own.filter(pl.col("copies").cum_sum(reverse=True) <= spec.rows)
                if own["copies"].sum() == spec.rows:  # A full one starts at a usable row.
                    own = own.filter(pl.col("copies").cum_sum() > 0)
                own = own.sort("id")
                start = own.filter(pl.col("copies") > 0)[spec.time].min() or 0
                tied = (
                    rows.filter(pl.col("copies") > 0, time.is_between(start, end))[spec.time]
                    .is_duplicated()
                    .any()
                )
            fault = (
                "too_few_rows"
                if own["copies"].sum() < (spec.min_rows or 0)
                else "duplicate_time"
                if tied
                else None
            )
            ends.append(
                rows.head(1).select(
                    "one", *keys, end=end, fault=pl.lit(fault, pl.String), empty=own.is_empty()
                )
            )
            pieces += [] if fault else [own]
    if not pieces:
        return
    ends, spelled = pl.concat(ends), pl.concat(pieces).drop("copies", "one")
    faulty = ends.filter(pl.col("fault").is_not_null() | pl.col("empty"))
    plainer = call.but(rows=spelled, new=spelled.clear(), window=None, keys=(*keys, "end"))
    if "id" in result.columns:
        pairs = (
            call.new.with_columns(one=0)
            .with_row_index()
            .join(ends, on=["one", *keys], nulls_equal=True)
        )
        latest = dict(
            pairs.filter(pl.col("end") < time)
            .group_by("index")
            .agg(pl.col("end").max())
            .iter_rows()
        )
        last = pl.Series([latest.get(i) for i in range(call.new.height)], dtype=ends.schema["end"])
        yield (
            plainer.but(new=call.new.with_columns(end=last)),
            result,
            lambda table: table.drop("end"),
        )
        return
    on, result = [*keys, "end"], result.rename({spec.time: "end"})
    failed = result.join(faulty, on=on, nulls_equal=True)
    assert "status" not in result.columns or not (failed["status"] == "ok").any(), failed
    kept = without(
        result.join(faulty, on=on, how="anti", nulls_equal=True, maintain_order="left"),
        *ACROSS_GROUPS * bool(faulty.height),
    )
    yield plainer, kept, lambda table: table[kept.columns]


def by(call, result):
    """A group is its rows alone."""
    groups = call.rows.select(call.keys).unique().sort(call.keys, nulls_last=True)
    odd = groups.filter(CHOSEN) if "g" in groups.columns else groups
    seed = call.rows.height
    chosen = pl.concat(
        [odd.head(1), odd.sample(min(2, odd.height), seed=seed), groups.sample(1, seed=seed)]
    )
    for key in chosen.unique(maintain_order=True).iter_rows(named=True):
        own = reduce(pl.Expr.and_, (pl.col(name).eq_missing(value) for name, value in key.items()))
        alone = call.but(rows=call.rows.filter(own), new=call.new.filter(own), keys=())
        mine = result.filter(own) if "id" in result.columns else result.filter(own).drop(call.keys)
        if mine.height or call.verb != "chow":
            yield alone, without(mine, *ACROSS_GROUPS), lambda table: without(table, *ACROSS_GROUPS)


def frequency(call, result):
    """Counted rows are the repeated rows."""
    counts = call.rows["f"].fill_null(0)
    repeated = call.rows[np.repeat(np.arange(call.rows.height), counts)]
    if call.verb in OF_OWN_ROWS:
        yield (
            call.but(rows=repeated, weights=None),
            result.filter(counts > 0),
            lambda table: table.unique("id", maintain_order=True),
        )
    elif repeated.height and not (call.window and (counts == 0).any()):
        lost = (
            call.rows["f"].is_null().any() and "n_dropped"
        ) or None  # A row with no count is one.
        yield (
            call.but(rows=repeated, weights=None),
            without(result, lost),
            lambda table: without(table, lost),
        )


def _used(call):
    """The rows that are usable, and in no singleton."""
    rows, within = call.rows.with_columns(copies=_copies(call)), ["segment"] * (call.verb == "chow")
    while True:
        lonely = pl.col("copies").sum() == 1
        for bound in BOUNDS.get(call.estimator, ()):
            lonely |= (pl.col("y") == bound).filter(pl.col("copies") > 0).all()
        alone = [lonely.over(*within, *np.atleast_1d(factor).tolist()) for factor in call.absorbed]
        fewer = rows.with_columns(pl.col("copies") * ~pl.any_horizontal(False, *alone))
        if fewer["copies"].equals(rows["copies"]):
            return rows["copies"] > 0
        rows = fewer


def terms(call, result):
    """A term is the column computed beforehand."""
    used, x1, x2, n = (
        call.rows.filter(_used(call)),
        pl.col("x1"),
        pl.col("x2"),
        pl.col("n").cast(pl.Float64),
    )
    if (
        used.height < 2
        or not used["x2"].std() > 1e-9
        or (levels := used["kind"].drop_nulls().unique().sort()).len() < 2
    ):
        return
    if call.verb.startswith("margins") and "scale(x2)" in call.names:
        return  # Such a column has other units than the variable.
    base = used["x2"][0]
    columns = {
        "square": n * n / 1e9,
        "log(x1)": x1.log(),
        "log(x1):n": x1.log() * n,
        "scale(x2)": (x2 - base - (used["x2"] - base).mean()) / (used["x2"] - base).std(),
        "I(center(x1) ** 2)": (x1 - used["x1"].mean()) ** 2,
    }
    names = [name for name in call.names if name != "kind"]
    if "kind" in call.names:
        known = pl.when(pl.col("kind").is_in(levels.implode())).then("kind")
        columns |= {f"kind[T.{level}]": (known == level) * 1.0 for level in levels[1:]}
        names += list(columns)[5:]
    columns = {name: value for name, value in columns.items() if name in names}
    rows, new = (frame.with_columns(**columns) for frame in (call.rows, call.new))
    plainer = call.but(rows=rows, new=new, terms=Terms(tuple(names)))
    if call.verb == "effects":  # A formula and a struct name an interaction differently.
        yield plainer, without(result, "factor"), lambda table: without(table, "factor")
    else:
        yield plainer, _added(call, result), lambda table: _added(plainer, table)


def _dummies(call, used):
    """By name, each dummy as a column, and those that the constant and earlier ones do not span."""
    columns, basis, independent = {}, np.ones((used.height, 1)), []
    for factor in call.absorbed:
        names = np.atleast_1d(factor).tolist()
        seen = pl.struct(names).is_in(used.select(pl.struct(names)).to_series().implode())
        for level in used.select(names).unique().sort(names).iter_rows(named=True):
            column = pl.when(seen).then(
                pl.all_horizontal(pl.col(k) == v for k, v in level.items()) * 1.0
            )
            columns[name := f"dummy {len(columns)}"] = column
            wider = np.column_stack([basis, used.select(column).to_numpy()])
            if np.linalg.matrix_rank(wider) > basis.shape[1]:
                basis, independent = wider, [*independent, name]
    return columns, independent


def _stranded(call, mask, dummies):
    rows = call.rows.with_columns(pl.when(pl.lit(mask)).then("y"), **dummies)
    terms = call.terms._replace(intercept=True)
    plainer = call.but(rows=rows, absorbed=(), dummies=tuple(dummies), terms=terms, verb="augment")
    left = run(plainer)["residual"].is_not_null()
    return left & ~_used(call.but(rows=rows.with_columns(pl.when(pl.lit(left)).then("y"))))


def absorb(call, result):
    """Absorbed effects are the model with dummies, on the rows that are in no singleton."""
    mask, unlike, cov = _used(call), VERBS[call.verb].unlike_dummies, call.covariance
    used = call.rows.filter(mask)
    if unlike is None or used.is_empty() or call.estimator == "gmm":  # It weighs dummies too.
        return
    if isinstance(cov, het.Cluster) and cov.kind == "CR1":
        sizes = (
            used.group_by(f).agg(pl.col(c).n_unique().alias("k"))["k"]
            for f in call.absorbed
            for c in cov.columns
        )
        if any(size.max() == 1 for size in sizes):  # A nested factor costs no df.
            call = call.but(covariance=het.Cluster(*cov.columns, kind="CR0"))
            result = run(call)
    if len(call.absorbed) > 2:  # These have no leverages.
        unlike = (*unlike, "leverage", "std_residual", "cooks_d", "max_leverage")
    if call.verb.startswith(AVERAGES):
        bounded = pl.col("y").is_in(list(map(float, BOUNDS.get(call.estimator, ()))))
        separated = run(call.but(verb="glance"))["status"][0] == "separated"
        if separated or call.rows.filter(~mask, _copies(call) > 0, bounded).height:
            return  # Those rows count at their limit, and the dummies below have none for them.
        unlike = (*unlike, *ERRORS * bool(result["std_error"].has_nulls()))
    if call.verb == "checks" and len(call.absorbed) > 2:
        unlike = (*unlike, "max_cooks_d", "max_studentized", "loo_rmse", "status")
    columns, independent = _dummies(call, used)
    if used.height <= len(independent) + len(call.names) and run(call.but(verb="glance"))["sse"][0]:
        return  # Dummies are refused by their count, where effects leave residuals.
    if call.estimator in BOUNDS:  # Separation may leave more rows alone in their levels.
        mask &= ~_stranded(call, mask, {name: columns[name] for name in independent})
        columns, independent = _dummies(call, used := call.rows.filter(mask))
        unlike = (*unlike, "iterations")
        if used.height < len(independent) + len(call.names) + 1:
            return
    rows = call.rows.with_columns(pl.when(pl.lit(mask)).then("y"), **columns)
    if call.verb == "predict":  # Only all of the dummies show which rows are estimable.
        independent = list(columns)
        if used.height <= len(columns) + len(call.names):
            return
    plainer = call.but(
        rows=rows,
        new=call.new.with_columns(**columns),
        absorbed=(),
        dummies=tuple(independent),
        terms=call.terms._replace(intercept=True),
    )
    # The dummy of a cluster has no error of its own, which its group's status says.
    fit = run(plainer.but(verb="fit"))
    iterated = "max_iter" in ESTIMATORS[call.estimator][1]
    if iterated and len(call.absorbed) > 2 and not fit["estimate"].count():
        return  # Only exact leverages show every collapse.
    no_error = fit.filter(~pl.col("term").is_in(call.names))["std_error"].has_nulls()
    unlike = (
        *unlike,
        *["status"] * (no_error and fit["status"][0] in ("leverage_one", "nonpositive_variance")),
    )

    def own(table):
        if call.verb in ("fit", "vcov", "exponentiate"):
            table = table.filter(
                pl.col("^(other_)?term$").is_in(list(call.names)).pipe(pl.all_horizontal)
            )
        table = table.filter(mask) if call.verb in OF_OWN_ROWS else table
        return without(_added(plainer, table), *unlike)

    yield plainer, own(result), own


def decay(call, result):
    """Its estimates and robust errors are those of its weights, and its df are what those leave."""
    time, used = pl.col(call.weights.time), call.rows.filter(_copies(call) > 0)
    if call.verb != "fit" or not result["std_error"].count():
        return
    weight = 0.5 ** ((used.select(time.max()).item() - time) / call.weights.half_life)
    if call.covariance in ("classical", "HC0") and (call.estimator, result["status"][0]) == (
        "ols",
        "ok",
    ):
        w = used.select(weight).to_numpy()
        assert np.isclose(result["df"][0], w.sum() ** 2 / (w**2).sum() - result.height)
    kept = ["term", "estimate", "n_obs", *["std_error"] * (call.covariance != "classical")]
    plainer = call.but(rows=call.rows.with_columns(w=weight), weights="w")
    yield plainer, result[kept], lambda table: table[kept]


LAWS = [
    (engine, lambda call: call.engine != "eager"),
    (expressions, lambda call: call.route in COLUMNS),
    (filtered, lambda call: call.route == "filtered"),
    (stored, lambda call: call.route != "live"),
    (responses, lambda call: call.responses),
    (decision, lambda call: VERBS[call.verb].across),
    (window, lambda call: call.window is not None),
    (by, lambda call: call.keys),
    (frequency, lambda call: isinstance(call.weights, het.Frequency)),
    (terms, lambda call: call.terms.x or "kind" in call.names),
    (absorb, lambda call: call.absorbed),
    (decay, lambda call: isinstance(call.weights, het.Decay)),
]
