"""What is read off a fit: summaries, Wald tests, functions of coefficients and rows."""
