"""What `scale`, `poly` and the splines of a formula learn from each group, and their columns."""
