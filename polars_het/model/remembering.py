"""The designs of recent calls, which a loop over small frames would resolve again and again."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any

import polars as pl

from polars_het.common.warning import tick
from polars_het.model.design import Design
from polars_het.model.inputs import Inputs
from polars_het.model.specification import ModelArguments, make_design

_MOST = 64
_known: dict[Hashable, tuple[Inputs, Design]] = {}


def design_of(schema: Mapping[str, pl.DataType], given: ModelArguments) -> tuple[Inputs, Design]:
    """As `make_design`. Only arguments of plain names are remembered, and only if none warns."""
    if (key := _key(schema, given)) is None:
        return make_design(schema, given)
    if (found := _known.get(key)) is None:
        before, found = tick(), make_design(schema, given)
        if tick() == before + 1:
            if len(_known) >= _MOST:
                _known.clear()
            _known[key] = found
    return found[0].fork(), found[1]


def _key(schema: Mapping[str, pl.DataType], given: ModelArguments) -> Hashable | None:
    if type(schema) is not pl.Schema or sys.modules.get("formulaic", True) is None:
        return None
    parts: list[Any] = [*schema.items()]
    each: Any
    for each in given:
        if type(each) in (list, tuple) and all(type(name) is str for name in each):
            parts.append((type(each), *each))
        elif each is None or type(each) in (str, bool):
            parts.append(each)
        else:
            return None
    return tuple(parts)
