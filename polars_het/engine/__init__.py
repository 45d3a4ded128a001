"""The only code that reads rows: per-group sums of what a kernel computes from each row."""
