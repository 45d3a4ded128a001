"""Poisson and logit regression, by pseudo-maximum likelihood."""
