"""What every chart starts from: its call, and the words of its title."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from polars_het.report.labels import equation
from polars_het.sources.call import Call

Group: TypeAlias = Mapping[str, object] | None
Terms: TypeAlias = str | Sequence[str] | None


class Charts:
    def __init__(self, fit: Callable[[str, Group], Call], table: object) -> None:
        self._fit, self._table = fit, table  # The table is there only if it remembers no model.


def chart_title(subject: str, call: Call) -> str:
    return f"{subject} of {equation(call.model, width=120)}"


def covariance_note(call: Call) -> str:
    return f"Covariance: {call.model.cov.label}."


def estimator_note(call: Call) -> list[str]:
    label = call.model.estimator.label
    return [] if label == "least squares" else [f"Estimator: {label}."]
