"""Fixed effects that are taken out of the variables, and never become columns."""
