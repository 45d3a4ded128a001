"""Fits and partial sums as plain tables, and back. docs/storage.md states the layouts."""
