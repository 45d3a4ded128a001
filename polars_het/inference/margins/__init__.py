"""Means over a fit's rows of its prediction or its slope, with some columns set to other values."""
