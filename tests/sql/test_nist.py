"""On NIST's certified sets, SQL is within two digits of Polars."""

import pytest

from tests.conformance.test_accuracy import NIST, digits, fit_each, read_nist
from tests.support.engines import frames, sql
from tests.support.engines.chain import Chain


@pytest.mark.parametrize(("names", "degree", "intercept"), NIST, ids=[n[0][0] for n in NIST])
def test_digits_are_within_two_of_polars(names, degree, intercept):
    problems = {name: read_nist(name, degree, intercept) for name in names}
    in_sql = fit_each(lambda data: Chain(sql.run, data), problems, intercept)
    in_polars = fit_each(lambda data: Chain(frames.eager, data), problems, intercept)
    for name, (_, _, estimate, std_error) in problems.items():
        got, expected = in_sql[name], in_polars[name]
        assert got["status"].equals(expected["status"]), name
        certified = {"estimate": estimate} | ({"std_error": std_error} if std_error.any() else {})
        for column, truth in certified.items():
            assert digits(got[column], truth) >= digits(expected[column], truth) - 2, (name, column)
