"""One clean group, its spoiled copies as the groups of one frame, and every verb to run on it."""

from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import polars as pl

import polars_het as het
from tests.conformance.contract import PER_ROW
from tests.support import EXACT, ITERATED, reference_data, without
from tests.support.engines.chain import Chain
from tests.support.engines.frames import eager

NAN, INF = float("nan"), float("inf")
y, x1, x2, w = pl.col("y"), pl.col("x1"), pl.col("x2"), pl.col("w")

# Values are binary fractions, so that adding 1.7e9 rounds nothing.
CLEAN = (
    reference_data()
    .filter(g="c")
    .sort("t")
    .select(
        pl.int_range(pl.len()).alias("id"),
        (x1 * 10 * 1024).round() / 1024,
        (pl.col("y", "x2") * 1024).round() / 1024,
        pl.col("z", "w", "omega", "firm", "year", "t").cast(pl.Float64),
    )
)
N = CLEAN.height
NAMES = {name: name for name in CLEAN.columns}


class Verb(NamedTuple):
    """`build(start, c)` makes the chain: `start` calls a verb on the model, `c` names columns."""

    build: object
    reads: tuple = ()  # columns beyond the model's
    rel: float = EXACT


def robust(cov, *reads):
    return Verb(lambda start, c: start("robust_se", cov=cov(c)), reads)


def feasible(variance, method):
    def build(start, c):
        return start("fgls", z=[c.z], variance=variance, method=method)

    return Verb(build, ("z",), EXACT if method == "two_step" else ITERATED)


VERBS = {
    "ols": Verb(lambda start, c: start("ols")),
    "HC3": robust(lambda c: "HC3"),
    "HC5": robust(lambda c: "HC5"),
    "cluster": Verb(lambda start, c: start("ols").robust_se(cov=het.Cluster(c.firm)), ("firm",)),
    "two_way": robust(lambda c: het.Cluster(c.firm, c.year), "firm", "year"),
    "newey_west": robust(lambda c: het.NeweyWest(c.t), "t"),
    "driscoll_kraay": robust(lambda c: het.DriscollKraay(c.year), "year"),
    "known": robust(lambda c: het.Known(c.omega), "omega"),
    "bp": Verb(lambda start, c: start("bp", studentize=False)),
    "bp_z": Verb(lambda start, c: start("ols").bp(z=[c.z]), ("z",)),
    "white": Verb(lambda start, c: start("white")),
    "goldfeld_quandt": Verb(lambda start, c: start("goldfeld_quandt")),
    "brown_forsythe": Verb(lambda start, c: start("brown_forsythe", split_by=c.z), ("z",)),
    "durbin_watson": Verb(lambda start, c: start("durbin_watson", time=c.t), ("t",)),
    "fgls": Verb(lambda start, c: start("fgls")),
    "fgls_mean": Verb(lambda start, c: start("fgls", variance="mean")),
    "fgls_iterated": feasible("sd", "iterated"),
    "fgls_ml": feasible("exp", "ml"),
    "ar1": Verb(lambda start, c: start("gls", omega=het.AR1(c.t)), ("t",)),
    "random": Verb(lambda start, c: start("gls", omega=het.RandomEffects(c.firm)), ("firm",)),
    "boxcox": Verb(lambda start, c: start("boxcox"), rel=ITERATED),
    "diagnose": Verb(lambda start, c: start("diagnose")),
    "glance": Verb(lambda start, c: start("robust_se").glance()),
    "moments": Verb(lambda start, c: start("ols").moments()),
    "vcov": Verb(lambda start, c: start("ols").vcov(cov="HC1")),
    "wald": Verb(lambda start, c: start("robust_se").wald(c.x1)),
    "delta": Verb(lambda start, c: start("ols").delta((pl.col(c.x1) ** 2).alias("square"))),
    "variance_model": Verb(lambda start, c: start("ols").variance_model()),
    "augment": Verb(lambda start, c: start("ols").augment()),
    "predict": Verb(lambda start, c: start("ols").predict(c.data, interval="confidence")),
}


def run(het_on, verb, data, *, x=("x1", "x2"), by=None, weighted=False, names=NAMES):
    def start(name, **options):
        if weighted:
            options["weights"] = names["w"]
        if by:
            options["by"] = by
        return getattr(het_on(data), name)(names["y"], [names[term] for term in x], **options)

    return VERBS[verb].build(start, SimpleNamespace(**names, data=data)).collect()


def on_polars(data):
    return Chain(eager, data)


def change(**columns):
    return CLEAN.with_columns(**columns).cast(CLEAN.schema)


def in_one_row(**values):
    """Overwrite cells of the eighth row."""
    chosen = pl.col("id") == 7
    return change(**{c: pl.when(chosen).then(v).otherwise(c) for c, v in values.items()})


def with_extra_rows(*rows):
    """Append a wild copy of the first row for each dict of cells. Its time is a repeat too."""
    first = CLEAN.row(0, named=True) | {"y": -500.0}
    extra = [first | cells | {"id": N + i} for i, cells in enumerate(rows)]
    return pl.concat([CLEAN, pl.DataFrame(extra, schema=CLEAN.schema)])


def spoiled_copies(verb, weighted):
    read = ["y", "x1", "x2", *VERBS[verb].reads, *["w"] * weighted]
    copies = {
        "clean": CLEAN,
        "missing": with_extra_rows(
            *[{name: hole} for name in read for hole in (None, NAN)],
            {"y": None, "x1": INF, "w": -1.0},
        ),
        "missing elsewhere": in_one_row(**{c: None for c in NAMES if c not in ["id", *read]}),
        "x offset": change(x1=x1 + 1.7e9),
        "other x offsets": change(x1=x1 - 3e8, x2=x2 + 5e6),
        "y offset": change(y=y + 1e9),
        "x scaled": change(x1=x1 * 1e-12, x2=x2 * 1e12, z=pl.col("z") * 1e12),
        "y tiny": change(y=y * 1e-12, z=pl.col("z") * 1e-12),
        "y huge": change(y=y * 1e12),
        "x2 constant": change(x2=0.1),
        "x2 zero": change(x2=0.0),
        "x2 doubles x1": change(x2=2 * x1),
        "x2 is x1 in other units": change(x2=x1 / 1.8 - 17.7),
        "no usable row": change(y=None),
        "one row": CLEAN.head(1),
        "two rows": CLEAN.head(2),
        "three rows": CLEAN.gather_every(30),
        "six rows": CLEAN.gather_every(15),
        "y linear": change(y=7.1 + 0.3 * x1 + 1.7 * x2),
        "y constant": change(y=0.7),
        "x2 marks one row": change(x2=pl.col("id") == 7),
        "y infinite": in_one_row(y=INF),
        "x infinite": in_one_row(x2=-INF),
        "sums overflow": change(x1=x1 * 1e200),
        "z infinite": in_one_row(z=INF),
        "y zero": in_one_row(y=0.0),
        "y negative": in_one_row(y=-1.0),
        "one firm": change(firm=1),
        "one year": change(year=2000),
        "time repeats": in_one_row(t=CLEAN["t"][40]),
        "z constant": change(z=0.1),
    }
    if weighted:
        copies |= {
            "zero weights": with_extra_rows({"w": 0.0}, {"w": 0.0, "firm": 99.0, "x1": INF}),
            "weights tiny": change(w=w * 1e-12),
            "weights huge": change(w=w * 1e12),
            "all weights zero": change(w=0.0),
            "weight infinite": in_one_row(w=INF),
            "weight negative": in_one_row(w=-0.5),
        }
    return copies


# The keys of further clean copies. Every spoiled copy has its name as `case`, and 0 as `key`.
ODD_KEYS = [(None, 0.0), (None, None), ("keys", None), ("keys", NAN)]


def all_copies(verb, weighted):
    keyed = [((case, 0.0), rows) for case, rows in spoiled_copies(verb, weighted).items()]
    frames = [
        rows.with_columns(case=pl.lit(case, pl.String), key=pl.lit(key, pl.Float64))
        for (case, key), rows in keyed + [(keys, CLEAN) for keys in ODD_KEYS]
    ]
    return pl.concat(frames).sample(fraction=1, shuffle=True, seed=1)


def comparable(table):
    """Leave out the keys, the input's columns, and what is adjusted across groups."""
    if "id" in table.columns:
        table = table.filter(pl.col("id") < N).sort("id")
        return table[[c for c in table.columns if any(c in added for added in PER_ROW.values())]]
    return without(table, "case", "key", "koenker_p_adjusted", "advice")


class Results(NamedTuple):
    """One verb's result on all the copies."""

    verb: str
    weighted: bool
    table: pl.DataFrame

    @property
    def rel(self):
        return VERBS[self.verb].rel

    def of(self, case, key=0.0):
        chosen = pl.col("case").eq_missing(case) & pl.col("key").eq_missing(key)
        return comparable(self.table.filter(chosen))

    def clean(self, x=("x1", "x2")):
        return alone(self.verb, self.weighted, x)


@cache
def alone(verb, weighted, x=("x1", "x2")):
    """The clean group by itself, in time order, on eager Polars."""
    return comparable(run(on_polars, verb, CLEAN, x=x, weighted=weighted))


@cache
def results(het_on, verb, weighted):
    data = all_copies(verb, weighted)
    return Results(verb, weighted, run(het_on, verb, data, by=["case", "key"], weighted=weighted))
