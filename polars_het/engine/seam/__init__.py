"""What a statistic may ask of the data, and the language in which it asks."""
