"""A model bound to the source of its rows."""

from dataclasses import dataclass, field, replace

from polars_het.covariance import Cov, bind_covariance
from polars_het.estimators.base import Estimator
from polars_het.fitting.estimates import Inference
from polars_het.model.inputs import Inputs
from polars_het.sources.base import Source
from polars_het.sources.query import Model


@dataclass(frozen=True)
class Call:
    """A coefficient table keeps one as its memory."""

    source: Source
    model: Model
    inference: Inference = field(default_factory=Inference)  # of the table that remembers it

    @property
    def inputs(self) -> Inputs:
        return self.model.inputs

    def using(self, cov: Cov | None, estimator: Estimator | None = None) -> "Call":
        if self.source.refusal and not isinstance(cov, str | None):
            raise ValueError(self.source.refusal)
        bound = self.model.cov if cov is None else bind_covariance(cov, self.inputs)
        estimator = estimator or self.model.estimator
        estimator.check(bound)
        model = replace(self.model, cov=bound, estimator=estimator)
        model.require_supported()
        return replace(self, model=model)
