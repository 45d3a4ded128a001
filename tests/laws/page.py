"""The tables of docs/combinations.md. `python -m tests.laws.page` writes them again."""

from polars_het.common.refusals import REFUSALS, Trait, spelled
from tests.laws.calls import VERBS
from tests.support import ROOT

PAGE = ROOT / "docs" / "combinations.md"
MARK = "<!-- The rest of this page is written by `python -m tests.laws.page`. -->\n"
FEATURES = {
    "`absorb`": Trait.ABSORB,
    "`Window`": Trait.WINDOW,
    "`Frequency`": Trait.FREQUENCY,
    "After `fgls`": Trait.FGLS,
    "After `gls`": Trait.GLS,
    "After `poisson`, `logit`": Trait.GLM,
    "After `iv`": Trait.IV,
    "Restored": Trait.RESTORED,
    "Combined": Trait.COMBINED,
}


def _table(head, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * len(head), *rows])


def _works(verb, feature):
    # What needs absorbed effects is refused wherever those are.
    needs = [Trait.ABSORB] * any(verb in r.these and Trait.UNABSORBED in r.those for r in REFUSALS)
    if any(verb in r.these and Trait.NOT_IV in r.those for r in REFUSALS) and feature in (
        Trait.FGLS,
        Trait.GLS,
        Trait.GLM,
    ):
        return False
    made_by = {Trait.GLS: "gls", Trait.COMBINED: "partial"}.get(feature)
    return not any(
        (verb in r.these and feature in r.those)
        or (made_by in r.these and set(needs) & set(r.those))
        for r in REFUSALS
    )


def tables():
    asked = [name.split()[0] for name in VERBS if name != "fit"]
    verbs = dict.fromkeys(
        ["ols", "robust_se", "fgls", "gls", "poisson", "logit", "iv", *asked, "store", "partial"]
    )
    grid = [
        [f"`{v}`", *("yes" if _works(v, f) else "**no**" for f in FEATURES.values())] for v in verbs
    ]
    reasons = [
        [", ".join(map(spelled, r.these)), ", ".join(r.those), why[0].upper() + why[1:]]
        for r in REFUSALS
        for why in [r.why.replace("TERM", "the term")]
    ]
    return (
        f"\n## Verbs and features\n\n{_table(['Verb', *FEATURES], grid)}"
        f"\n## Every refusal\n\n{_table(['None of these', 'takes any', 'Because'], reasons)}"
    )


def current():
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + tables()


if __name__ == "__main__":
    PAGE.write_text(current(), encoding="utf-8")
