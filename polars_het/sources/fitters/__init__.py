"""How a model becomes fits: one of all groups, or one for each response or share of the groups."""
