"""How many terms a regression may have."""

MAX_TERMS = 1_000


def check_term_count(count: int, what: str, way_out: str) -> None:
    if count > MAX_TERMS:
        raise ValueError(f"{what} has {count:,} terms, and the limit is {MAX_TERMS:,}; {way_out}")
