"""From a call's arguments to a typed design: variables, terms and usable rows."""
