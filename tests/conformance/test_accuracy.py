"""Correct digits on ill-conditioned designs, beside those of Householder QR."""

from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from scipy.linalg import solve_triangular

from tests.support import public_file

# Sets that share a model are the groups of one frame: the sets, the degree, the intercept.
NIST = [
    (["Norris"], 1, True),
    (["Pontius"], 2, True),
    (["NoInt1", "NoInt2"], 1, False),
    (["Filip"], 10, True),
    (["Longley"], 1, True),
    ([f"Wampler{i}" for i in range(1, 6)], 5, True),
]


def digits(values, truth):
    """The correct digits of the worst value, of the 15 that NIST certifies."""
    error = np.max(np.abs((np.asarray(values, dtype=float) - truth) / truth))
    return -np.log10(max(error, 1e-15))


def householder(x, y):
    """The estimates and their HC3 errors."""
    q, r = np.linalg.qr(x)
    estimate = solve_triangular(r, q.T @ y)
    inflated = (y - q @ (q.T @ y)) / (1 - (q**2).sum(axis=1))
    return estimate, np.linalg.norm(solve_triangular(r, q.T) * inflated, axis=1)


def rational(x, y):
    """The same with no rounding until the end."""
    x, y = (np.vectorize(Fraction, otypes=[object])(a) for a in (x, y))
    k = x.shape[1]
    system = np.hstack([x.T @ x, x.T])
    for i in range(k):
        system[i] = system[i] / system[i, i]
        for j in set(range(k)) - {i}:
            system[j] = system[j] - system[j, i] * system[i]
    influence = system[:, k:]
    estimate = influence @ y
    inflated = (y - x @ estimate) / (1 - (x * influence.T).sum(axis=1))
    variance = ((influence * inflated) ** 2).astype(float).sum(axis=1)
    return estimate.astype(float), np.sqrt(variance)


def read_nist(name, degree, intercept):
    """The design, the response, and the certified estimates and errors."""
    lines = public_file(f"nist/{name}.dat").read_text().splitlines()
    certified = [line.split()[1:] for line in lines[30:60] if line.strip().startswith("B")]
    data = np.loadtxt(lines[60:])
    powers = [data[:, 1:] ** power for power in range(1, degree + 1)]
    x = np.hstack([np.ones((len(data), 1))] * intercept + powers)
    return x, data[:, 0], *np.array(certified, dtype=float).T


def fit_each(het_on, problems, intercept=True, cov="classical"):
    frames = [
        pl.DataFrame({f"x{i}": column for i, column in enumerate(x.T[intercept:])}).with_columns(
            y=y, name=pl.lit(name)
        )
        for name, (x, y, *_) in problems.items()
    ]
    x = frames[0].columns[:-2]
    table = het_on(pl.concat(frames)).ols("y", x, by="name", intercept=intercept, cov=cov).collect()
    return {name: table.filter(name=name) for name in problems}


def digits_to_spare(engine):
    return 3 if engine == "sql" else 1


def declines(engine, table):
    """SQL may report a status instead of an answer, but never a wrong number marked ok."""
    return engine == "sql" and table["status"][0] not in ("ok", "perfect_fit")


@pytest.mark.parametrize(("names", "degree", "intercept"), NIST, ids=[n[0][0] for n in NIST])
def test_nist_digits_are_those_of_qr(het_on, engine, names, degree, intercept):
    problems = {name: read_nist(name, degree, intercept) for name in names}
    for name, table in fit_each(het_on, problems, intercept).items():
        x, y, estimate, std_error = problems[name]
        if declines(engine, table):
            continue
        needed = digits(householder(x, y)[0], estimate) - digits_to_spare(engine)
        if name == "Filip" and engine != "sql":
            needed = max(needed, 6.5)
        assert digits(table["estimate"], estimate) >= needed, name
        assert table["status"][0] == ("ok" if std_error.any() else "perfect_fit"), name
        if std_error.any():
            assert digits(table["std_error"], std_error) >= min(needed, 8), name


def hard_problems():
    rng = np.random.default_rng(5)
    n = 30
    u, a, b, noise = rng.uniform(size=n), *rng.normal(size=(3, n))
    noise *= 1 + u
    cubic = 1 + a - 2 * b + u
    columns_and_response = {
        "benign": ([a, b, u], cubic + noise),
        "cubic in years": ([(2000 + 20 * u) ** p for p in (1, 2, 3)], cubic + noise),
        "narrow cubic": ([(1 + u / 50) ** p for p in (1, 2, 3)], cubic + noise),
        "nearly collinear": ([a, b, a + b + 1e-7 * u], cubic + noise),
        "nearly exact": ([a, b, u], cubic + 1e-8 * noise),
        "timestamps": ([1.7e9 + 100 * u, a, 1e6 + b], 1e9 + cubic + noise),
        "mixed scales": ([1e-12 * a, 1e12 * b, u], 1e6 * (cubic + noise)),
        "one far row": ([np.append(a[1:], 300), b, u], cubic + noise),
    }
    return {
        name: (np.column_stack([np.ones(n), *columns]), y)
        for name, (columns, y) in columns_and_response.items()
    }


def test_estimates_and_errors_match_exact_arithmetic_as_well_as_qr_does(het_on, engine):
    problems = hard_problems()
    for name, table in fit_each(het_on, problems, cov="HC3").items():
        if declines(engine, table):
            assert name not in ("benign", "timestamps", "mixed scales")
            continue
        assert table["status"][0] == "ok", name
        truths, by_qr = rational(*problems[name]), householder(*problems[name])
        for column, truth, qr in zip(["estimate", "std_error"], truths, by_qr, strict=True):
            # Beyond 12 digits, which method is ahead is the luck of the rounding.
            needed = min(digits(qr, truth), 12) - digits_to_spare(engine)
            assert digits(table[column], truth) >= needed, (name, column)
