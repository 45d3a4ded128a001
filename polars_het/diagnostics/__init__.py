"""Tests on the residuals of a fit, one to a file."""
