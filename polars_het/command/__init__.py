"""The command `het`. It computes nothing itself."""
