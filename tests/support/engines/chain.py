"""A chain of verbs, recorded so that any engine can run it."""

from typing import NamedTuple

_POSITIONAL = {
    "wald": (),
    "delta": (),
    "margins": (),
    "stability": ("time",),
    "filter": (),
    "wild_bootstrap": (),
    "pool": ("terms",),
    "shrink": ("terms",),
    "rank": ("term",),
    "adjust": ("method",),
    "anderson_rubin": ("value",),
    "predict": ("new",),
    "anomalies": ("new",),
    "calibrate": ("rows",),
    "variance_model": ("z",),
}


class Call(NamedTuple):
    verb: str
    args: tuple  # only of the verbs that take any number, such as the hypotheses of `wald`
    options: dict  # every other argument, by name


class Chain:
    """`Chain(run, data).ols("y", "x").bp().collect()` gives `run(data, calls)`, a DataFrame."""

    def __init__(self, run, data, calls=()):
        self._run, self._data, self._calls = run, data, calls

    def __getattr__(self, verb):
        if verb.startswith("_"):
            raise AttributeError(verb)

        def record(*args, **options):
            names = _POSITIONAL.get(verb, ("y", "x"))
            named = dict(zip(names, args, strict=False))
            call = Call(verb, args[len(names) :], named | options)
            return Chain(self._run, self._data, (*self._calls, call))

        return record

    def collect(self):
        return self._run(self._data, self._calls)
