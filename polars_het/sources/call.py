"""A model bound to what runs it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from polars_het.common import checks
from polars_het.common.progress import check_progress
from polars_het.common.refusals import Trait, refuse
from polars_het.common.tables import COEFFICIENTS, key_names
from polars_het.covariance import Cov, bind_covariance
from polars_het.covariance.cluster import Cluster
from polars_het.diagnostics.stability import Question
from polars_het.estimators.base import Estimator
from polars_het.fitting.estimates import Inference
from polars_het.fitting.fit import Fit
from polars_het.inference.hypotheses import parse
from polars_het.model.arguments import listed_names
from polars_het.model.inputs import Inputs
from polars_het.model.responses import Stack
from polars_het.sources.pushdown import KeyFilter, require_separable
from polars_het.sources.query import Model
from polars_het.sources.revisions import UNREVISED
from polars_het.sources.runner import Runner


@dataclass(frozen=True)
class Call:
    """A coefficient table keeps one as its memory."""

    runner: Runner
    model: Model
    verb: str
    inference: Inference = field(default_factory=Inference)  # of the table that remembers it
    release: Callable[[], None] | None = None  # that of the `Source` that it started from

    @property
    def inputs(self) -> Inputs:
        return self.model.inputs

    @property
    def key_slots(self) -> dict[str, str]:
        """A key may go by its own name, or by the one that it has in a coefficient table."""
        names, slots = [key.ref.name for key in self.inputs.keys], self.inputs.by
        return dict(zip([*names, *key_names(names, COEFFICIENTS)], slots * 2, strict=True))

    def term_names(self, given: Sequence[str | Sequence[str]]) -> list[str]:
        names = [
            name for each in given for name in ([each] if isinstance(each, str | pl.Expr) else each)
        ]
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"`{self.verb}` takes the names of terms; got {names}")
        return [str(name) for name in parse(self.verb, names, self.model.design)] if names else []

    def unfaded(self) -> "Call":
        """The call on the same rows with no decay."""
        if self.model.design.decay is None:
            return self
        return replace(
            self, model=replace(self.model, design=replace(self.model.design, decay=None))
        )

    def stability(self, time: object, terms: object, trim: float) -> Question:
        checks.number("trim", trim, 0, 0.5)
        names = [] if terms is None else listed_names("terms", terms)
        if terms is not None and not names:
            raise ValueError("`terms` is empty; leave it out for all")
        return Question(self.inputs.ordering("time", time), self.term_names([names]), float(trim))

    def using(self, cov: Cov | None, estimator: Estimator | None = None) -> "Call":
        needs_rows = not isinstance(cov, str | None) and (refusal := self.runner.fitter.refusal)
        if needs_rows and not (isinstance(cov, Cluster) and Trait.COMBINED in self.traits):
            raise ValueError(refusal)
        if estimator is not None and Trait.SHRUNKEN in self.model.estimator.traits:
            refuse({"ols", Trait.SHRUNKEN})  # Whatever fits anew starts with that.
        bound = self.model.cov if cov is None else bind_covariance(cov, self.inputs)
        model = replace(self.model, cov=bound, estimator=estimator or self.model.estimator)
        call = replace(self, model=model)
        return call if estimator is None else call._uncalibrated()._at(estimator.quantiles)

    def _uncalibrated(self) -> "Call":
        if not self.model.calibrated:
            return self
        runner = self.runner.then(lambda now: replace(now, revision=UNREVISED))
        return replace(self, model=replace(self.model, calibrated=False), runner=runner)

    def _at(self, quantiles: Sequence[float]) -> "Call":
        """The call with the key `quantile` if there are any, and otherwise without it."""
        inputs, stack = self.inputs.fork(), self.inputs.stack or Stack()
        if not (quantiles or stack.quantiles):
            return self
        if stack.quantiles and not inputs.whole:
            raise ValueError(
                f"`{self.verb}` takes no filtered fit of several quantiles; call it on the whole "
                "fit, and filter after that"
            )
        inputs.restack(stack.at(quantiles))
        model = replace(self.model, inputs=inputs)
        runner = self.runner.then(lambda now: replace(now, fitter=now.fitter.restacked(model)))
        return replace(self, model=model, runner=runner)

    def showing(self, progress: bool) -> "Call":
        check_progress(progress)
        return replace(self, model=replace(self.model, progress=progress))

    def among(self, wanted: KeyFilter) -> "Call":
        model = replace(self.model, inputs=wanted.narrowed(self.inputs)).of_some_rows()
        return replace(self, runner=self.runner.among(model, wanted), model=model)

    def solve(self) -> Fit:
        return self.runner.solve(self.model)

    @property
    def traits(self) -> set[str]:
        return {self.verb, *self.model.traits, *self.runner.traits(self.model)}

    def checked(self, *options: str) -> "Call":
        """Raise if any of its traits, with these further ones, do not work together."""
        model, traits = self.model, {*self.traits, *options}
        refuse(traits, model.terms_by_trait)
        model.kind.require(traits)
        if model.inputs.stack is not None:
            require_separable(model.inputs)
        return self
