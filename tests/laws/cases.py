"""Seeded cases in which every pair of choices meets, and random ones for a longer run."""

import os
from functools import cache
from itertools import combinations, product
from random import Random

from tests.laws import calls
from tests.laws.calls import Case
from tests.laws.rows import AWKWARD

CHOICES = {
    "verb": calls.VERBS,
    "responses": calls.RESPONSES,
    "estimator": calls.ESTIMATORS,
    "cov": calls.COVARIANCES,
    "keys": calls.KEYS,
    "window": calls.WINDOWS,
    "weights": calls.WEIGHTS,
    "absorbed": calls.ABSORBED,
    "terms": calls.TERMS,
    "route": calls.ROUTES,
    "awkward": AWKWARD,
}
_TRIES, _RIVALS = 150, 12


def is_accepted(case):
    return case.can_be_written and case.refusal() is None


def _pairs(case):
    return combinations(list(vars(case).items())[:-1], 2)


def _cost(case):
    """In pairs. A slow choice should be made only where it covers some."""
    slow = [
        "max_iter" in calls.ESTIMATORS[case.estimator][1],
        case.window == "rolling",
        case.engine == "compiled",
    ]
    return (
        2 ** sum(slow)
        + (case.window != "none")
        + (case.keys != "none")
        + 2 * (case.responses != "one")
    )


def _drawn(random, choices, fixed, plainness):
    """Each choice that is not `fixed` is the plain one with this probability."""
    free = {
        k: v[0] if random.random() < plainness else random.choice(v) for k, v in choices.items()
    }
    return Case(**free | fixed, seed=random.randrange(10**6))


def covering(engines, works=is_accepted, *, only_with_engine=False, **fixed):
    """Cases that work, which have every pair that can; and one that fails for each other pair."""
    choices = {name: list(each) for name, each in (CHOICES | {"engine": engines} | fixed).items()}
    names = [name for name in vars(Case()) if name in choices]
    wanted = [
        ((a, first), (b, second))
        for a, b in combinations(names, 2)
        if not only_with_engine or "engine" in (a, b)
        for first, second in product(choices[a], choices[b])
    ]
    random, left, working, failing = Random(0), set(wanted), [], []
    for pair in wanted:
        if pair not in left:
            continue
        rivals, refused = [], None
        for attempt in range(_TRIES):
            case = _drawn(random, choices, dict(pair), 0.9 * attempt / _TRIES)
            if works(case):
                rivals.append(case)
            elif case.can_be_written:
                refused = case
            if len(rivals) == _RIVALS:
                break
        if rivals:
            working.append(
                max(rivals, key=lambda case: len(left.intersection(_pairs(case))) - _cost(case))
            )
            left.difference_update(_pairs(working[-1]))
        elif refused:
            failing.append(refused)
    return working, failing


@cache
def further(engines, works=is_accepted, least=0, **fixed):
    """HET_LAWS=count or count:seed draws so many more at random."""
    count, _, seed = os.environ.get("HET_LAWS", "0").partition(":")
    choices = {name: list(values) for name, values in (CHOICES | {"engine": engines}).items()}
    random, cases = Random(int(seed or 1)), []
    while len(cases) < max(least, int(count)):
        if works(case := _drawn(random, choices, fixed, 0.2)):
            cases.append(case)
    return cases
