"""What every layer may use: option checks, small algebra, distributions and result tables."""
