"""Fits for each window of time."""
