"""A fit as one SQL query. The kernel of `predict` is traced, and written in a dialect."""
