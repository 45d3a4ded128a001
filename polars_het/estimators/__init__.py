"""Estimators. Each improves on the least-squares fit, from which all of them start."""
