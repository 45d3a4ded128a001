"""Output for people: a text report, and charts."""
