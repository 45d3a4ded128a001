"""What a comparison says of each group of a fit."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from polars_het.common.capabilities import Capability
from polars_het.common.tables import GLANCE
from polars_het.common.warning import warn
from polars_het.fitting.fit import Fit
from polars_het.inference.glance import glance
from polars_het.model.design import term_name
from polars_het.model.responses import RESPONSE_KEY
from polars_het.report.figures import figures
from polars_het.report.labels import clustering, described, group_labels, key_labels, weighting
from polars_het.report.layouts import Column
from polars_het.report.listings import Listing
from polars_het.sources.call import Call
from polars_het.sources.query import Query


@dataclass
class Terms:
    """The rows of a comparison so far. One term has one row, and one row one meaning."""

    labelled: Collection[str]  # A column's label gives its dummies one row, whatever their base.
    names: dict[frozenset[str], str] = field(default_factory=dict)  # by their factors
    bases: dict[str, tuple[str, object]] = field(default_factory=dict)  # of the first fit with each

    def of(self, title: str, fit: Fit) -> dict[str, str]:
        """The row of each of a fit's terms, whatever the order of an interaction's factors."""
        for levels in fit.x.contrasts:
            variable, base = levels.variable, levels.values[0]
            columns = list(variable.reads) * variable.ref.is_column
            name = next(filter(self.labelled.__contains__, columns), variable.ref.name)
            first, known = self.bases.setdefault(name, (title, base))
            if str(known) != str(base):
                warn(
                    f"the base level of {name!r} is {known!r} in {first!r} and {base!r} in "
                    f"{title!r}, so its rows mix contrasts. Choose one with C(..., Treatment(...))."
                )
        return {
            column.name: self.names.setdefault(
                frozenset(column.parts or [column.name]), column.name
            )
            for column in fit.x.columns
        }


def _require_few(title: str, n_groups: int, max_groups: int) -> None:
    if not n_groups:
        raise ValueError(f"{title!r} has no rows, so there is nothing to compare")
    if n_groups > max_groups:
        raise ValueError(
            f"{title!r} has {n_groups:,} groups, and `max_groups` is {max_groups}; raise that, "
            "or choose some with `fit.het.filter(...)`. Many are best listed with groups='rows'"
        )


def columns_of_table(
    title: str, listing: Listing, max_groups: int, percent: bool
) -> Iterator[Column]:
    table, keys, names, groups = listing[:4]
    _require_few(title, groups.n_unique(), max_groups)
    labels, level, scale = key_labels(keys, names) if names else [""], listing.level, ""
    if percent:
        table = table.with_columns(pl.col("estimate", "conf_low", "conf_high") - listing.ratios)
    if listing.ratios.any():
        scale = "ratio less 1" if percent else "ratio, tested against 1"
        scale = scale if listing.ratios.all() else f"in some rows {scale}"
    for number in groups.unique(maintain_order=True):
        own, label = table.filter(groups == number), labels[number]
        n, cov, status = (
            own[name].drop_nulls().unique(maintain_order=True)
            for name in ("n_obs", "cov", "status")
        )
        facts = {
            "n": "; ".join(f"{each:,}" for each in n),
            "Covariance": "; ".join(cov),
            "Status": "; ".join(status.filter(status != "ok")),
            "Scale": scale,
        }
        if listing.ranked:
            facts |= {
                "Rank": "-" if own["rank"][0] is None else f"{own['rank'][0]:,}",
                "Scale": scale.partition(",")[0],
                "Tested against": "the family's mean",
            }
        lines = {line["term"]: line for line in own.rows(named=True)}
        yield Column(title, label, lines, facts, level)


def columns_of(
    title: str, call: Call, digits: int, max_groups: int, terms: Terms
) -> Iterator[Column]:
    model, inference, n_keys = call.model, call.inference, len(call.inputs.keys)
    cov, design, fit = model.cov, model.design, call.solve()
    _require_few(title, fit.n_groups, max_groups)
    with np.errstate(all="ignore"):
        special = figures(fit, model, inference, digits := max(digits, 3))
    summaries = Query(GLANCE, lambda _: glance(cov.sandwich(fit), inference)).frame(model, fit)
    table = Query.coefficients(cov, inference).frame(model, fit)
    spellings, stack = terms.of(title, fit), call.inputs.stack
    keys = {str(i): table.to_series(i) for i in range(n_keys)}
    keys["all"] = pl.Series([0] * table.height)  # for a fit with none
    numbers = pl.DataFrame(keys).to_struct().rle_id()
    kind, weights = weighting(design) or ("weights", "")
    forms = {"weights": "{}", "frequencies": "{} (frequencies)", "decay": "decay {}"}
    instruments = design.instruments if Capability.INSTRUMENTS in model.kind.can else ()
    for number, label in enumerate(group_labels(fit, list(range(fit.n_groups)))):
        summary = dict(zip(GLANCE, summaries.row(number)[n_keys:], strict=True))
        own = table.filter(numbers == number).rows(named=True)
        status, r_squared = own[0]["status"] if own else summary["status"], summary["r_squared"]
        facts = {
            "Response": described(design.response)
            if stack is None or stack.y is None
            else fit.engine.groups.keys[number, RESPONSE_KEY],
            "n": f"{summary['n_obs']:,}",
            model.kind.words.r_squared: ("-" if r_squared is None else f"{r_squared:.{digits}f}"),
            **{each.name: each.text(number) for each in special},
            "Estimator": _short(model.estimator.label),
            "Instruments": ", ".join(dict.fromkeys(map(term_name, instruments))),
            "Offset": "" if design.offset is None else _unwrapped(described(design.offset)),
            "Weights": forms[kind].format(weights),
            "Covariance": cov.label,
            "Clustered by": clustering(model),
            "Absorbed": ", ".join(factor.ref.name for factor in design.absorbed),
            "Status": "" if status == "ok" else status,
        }
        lines = {spellings[line["term"]]: line for line in own}
        yield Column(title, label, lines, facts, inference.level)


def _unwrapped(offset: str) -> str:
    """A formula's offset(x) is held as I(x)."""
    return offset[2:-1] if offset.startswith("I(") else offset


def _short(estimator: str) -> str:
    """A name that is about as wide as a number, where the options are the defaults."""
    shorter = estimator.replace("feasible GLS", "FGLS").replace(" (exp, two_step)", "")
    shorter = shorter.replace("two-stage least squares", "2SLS").replace("two-step GMM", "GMM")
    return "" if estimator == "least squares" else shorter
