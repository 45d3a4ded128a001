"""The ways to run a kernel on rows."""
