"""The tables of docs/combinations.md. `python -m tests.laws.page` writes them again."""

from polars_het.common.capabilities import FEATURES as OF_CALLS
from polars_het.common.capabilities import NEEDED_BY, needs
from polars_het.common.refusals import NEEDS_DUMMIES, REFUSALS, Trait, spelled
from polars_het.estimators.registry import KINDS
from tests.laws.calls import VERBS
from tests.support import ROOT

PAGE = ROOT / "docs" / "combinations.md"
MARK = "<!-- The rest of this page is written by `python -m tests.laws.page`. -->\n"
FEATURES = {
    "`absorb`": Trait.ABSORB,
    "`Window`": Trait.WINDOW,
    "`Frequency`": Trait.FREQUENCY,
    "`Decay`": Trait.DECAY,
    "After `fgls`": KINDS["feasible GLS (exp, two_step)"],
    "After `gls`": KINDS["GLS (random effects)"],
    "After `poisson`, `tweedie`": KINDS["Tweedie"],
    "After `logit`": KINDS["logit"],
    "After `quantile`": KINDS["quantile"],
    "After `iv`": KINDS["two-stage least squares"],
    "Restored": Trait.RESTORED,
    "Combined": Trait.COMBINED,
}


def _table(head, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * len(head), *rows])


def _works(verb, feature):
    # What needs absorbed effects is refused wherever those are.
    absorbed = [Trait.ABSORB] * any(
        verb in r.these and Trait.UNABSORBED in r.those for r in REFUSALS
    )
    if not isinstance(feature, Trait):
        return all(capability in feature.can for capability, _ in needs([verb, *absorbed]))
    return not any(verb in r.these and feature in r.those for r in REFUSALS)


def _refusals():
    """Those of features, and then those of what a kind of fit lacks."""
    lacks = {}
    for kind in KINDS.values():
        for capability in (each for each in NEEDED_BY if each not in kind.can):
            needers = lacks.setdefault((kind.lack(capability), capability in OF_CALLS), {})
            needers.update(dict.fromkeys(NEEDED_BY[capability]))
    yield from ((map(spelled, r.these), r.those, r.why) for r in REFUSALS)
    for ((subject, why), is_feature), needers in lacks.items():
        if (subject, why) != ("`gls`", NEEDS_DUMMIES):  # The verb is refused already.
            yield (
                ([subject], needers, why) if is_feature else (map(spelled, needers), [subject], why)
            )


def tables():
    asked = [name.split()[0] for name in VERBS if name != "fit"]
    verbs = dict.fromkeys(
        [
            "ols",
            "robust_se",
            "fgls",
            "gls",
            "poisson",
            "logit",
            "tweedie",
            "quantile",
            "iv",
            *asked,
            "store",
            "partial",
        ]
    )
    grid = [
        [f"`{v}`", *("yes" if _works(v, f) else "**no**" for f in FEATURES.values())] for v in verbs
    ]
    reasons = [
        [", ".join(these), ", ".join(those), why[0].upper() + why[1:]]
        for these, those, reason in _refusals()
        for why in [reason.replace("TERM", "the term")]
    ]
    return (
        f"\n## Verbs and features\n\n{_table(['Verb', *FEATURES], grid)}"
        f"\n## Every refusal\n\n{_table(['None of these', 'takes any', 'Because'], reasons)}"
    )


def current():
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + tables()


if __name__ == "__main__":
    PAGE.write_text(current(), encoding="utf-8")
