"""Least squares for all groups, and the fit that every statistic reads."""
