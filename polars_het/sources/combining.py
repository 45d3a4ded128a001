"""The model that `combine` fits: that of the parts, with new roles for their keys."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from polars_het.common.checks import suggestion
from polars_het.covariance import Cov
from polars_het.covariance.cluster import Cluster
from polars_het.covariance.hc import Classical
from polars_het.estimators.base import LeastSquares
from polars_het.model.arguments import copied, leaves
from polars_het.model.decay import Decay
from polars_het.model.design import Design, Forgetting, variables_of
from polars_het.model.expression_trees import root_names
from polars_het.model.responses import RESPONSE
from polars_het.model.variables import Role, Variable
from polars_het.model.window import split_window
from polars_het.sources.fitters.base import Fitter
from polars_het.sources.fitters.parts import KeyedParts, PartsFitter, PartWindowFitter
from polars_het.sources.query import Model
from polars_het.storage.merging import StoredParts
from polars_het.storage.model_reader import ModelReader, has_responses, reading


def combined(
    stored: StoredParts,
    by: object,
    absorb: object,
    weights: Decay | None,
    cov: Cov,
    expressions: Sequence[pl.Expr],
) -> tuple[Fitter, Model]:
    if not isinstance(weights, Decay | None):
        raise TypeError(
            f"`weights` of `combine` is a het.Decay; got {weights!r}. Give others to `partial`."
        )
    schema, absorb = stored.keys.schema, copied(absorb)
    by, window = split_window(copied(by))
    if by is None:  # The keys that serve nothing else
        others = leaves([absorb, weights, cov.columns if isinstance(cov, Cluster) else None])
        used = {
            n for each in others for n in ([each] if isinstance(each, str) else root_names(each))
        }
        by = [name for name in schema if name not in used]
    own = [RESPONSE] * has_responses(stored.model)
    keys = [each for each in leaves(by) if not (isinstance(each, str) and each in own)]
    keys[len(keys) - bool(window) : len(keys) - bool(window)] = own
    with reading():
        reader = ModelReader(stored.model, {}, expressions)
        design = reader.design(reader.terms(reader.model["design"], "regressor"))
        sums = stored.sums(reader, design)
    inputs, summed, named = reader.inputs, list(reader.inputs.variables), dict[str, str]()
    inputs.schema = {**schema, **inputs.schema}

    def variables(argument: str, given: Any, role: Role) -> list[Variable]:
        found = []
        for each in leaves(given):
            if not isinstance(each, str):
                found += [inputs.add(argument, ref, role) for ref in inputs.find(argument, each)]
            elif each in schema:
                found.append(reader.key(each, schema[each], role))
                named[found[-1].slot] = each
            else:
                raise ValueError(
                    f"`{argument}` has {each!r}, which is no key of the partials; "
                    f"{suggestion(each, schema)}"
                )
        return list(dict.fromkeys(found))

    once = {each if isinstance(each, str) else i: each for i, each in enumerate(keys)}
    chosen = variables("by", list(once.values()), "key")
    if window is not None:
        if len(once) < len(keys):
            raise ValueError("`by` has a key twice")
        inputs.window = window
        window.check(chosen[-1].ref.name, chosen[-1].ref.dtype)
    if factors := variables("absorb", absorb, "label"):
        design = _absorbing(design, factors)
    if weights is not None:
        if design.weights is not None:
            raise ValueError("het.Decay takes no partials that have weights of their own")
        if len(times := variables("weights", weights.time, "time")) != 1:
            raise ValueError("the time of het.Decay must be exactly one key")
        length = weights.length(times[0].ref.name, times[0].ref.dtype)
        design = replace(design, decay=Forgetting(times[0], str(weights.half_life), length))
    inputs.variables = [*chosen, *(v for v in inputs.variables if v not in chosen)]
    parts = KeyedParts(stored.keys, stored.counts, sums, summed, named, reader.plain_keys)
    fitter = PartsFitter(parts) if window is None else PartWindowFitter(stored.keys, parts=parts)
    return fitter, Model(inputs, design, LeastSquares(), Classical())


def _absorbing(design: Design, factors: Sequence[Variable]) -> Design:
    if len(factors) > 1:
        raise ValueError(
            "`combine` absorbs one factor; make the others regressors of `partial`, or absorb "
            "their interaction, as pl.struct('a', 'b')"
        )
    if not design.intercept and any(v.role == "level" for v in variables_of(design.terms)):
        raise ValueError("`absorb` needs partials with an intercept, if they have a categorical")
    return replace(design, terms=tuple(filter(None, design.terms)), absorbed=tuple(factors))
