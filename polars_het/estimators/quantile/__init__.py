"""Quantile regression (Koenker and Bassett 1978), solved exactly for all groups at once."""
