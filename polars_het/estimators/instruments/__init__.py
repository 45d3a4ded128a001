"""Instrumental variables: two-stage least squares and GMM, and the tests that go with them."""
