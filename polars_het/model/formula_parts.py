"""A formula's instruments, in either spelling, set apart from the rest of its text."""

import re
from typing import NamedTuple

_QUOTED = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`""")


class FormulaParts(NamedTuple):
    main: str
    endogenous: str | None = None
    instruments: str | None = None


def parts_of(text: str) -> FormulaParts:
    """The parts of "y ~ x + [d ~ z]", or of fixest's "y ~ x | firm | d ~ z"."""
    bare = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    first, *more = (match.start() for match in re.finditer("~", bare + "~" * ("~" not in bare)))
    if not more:
        return FormulaParts(text)
    tilde, depths = more[0], _depths(bare)
    if len(more) == 1 and depths[tilde] == 0 and (bar := bare.rfind("|", first, tilde)) > 0:
        return FormulaParts(text[:bar], text[bar + 1 : tilde], text[tilde + 1 :])
    start = max(i for i in range(tilde) if depths[i] == 0) if depths[tilde] == 1 else 0
    stop = next((i for i in range(tilde, len(bare)) if depths[i + 1] == 0), -1)
    before, after = bare[:start].rstrip(), bare[stop + 1 :].lstrip()
    if (
        len(more) > 1
        or bare[start] + bare[stop] != "[]"
        or before[-1:] not in ("~", "+")
        or after[:1] not in "+-|"
        or "|" in before
    ):
        raise ValueError(
            f"the formula {text!r} cannot be read: instruments are one term, as in "
            "'y ~ x + [d1 + d2 ~ z1 + z2]', or the last part, as in 'y ~ x | firm | d ~ z'"
        )
    head = text[: len(before) - 1] if before.endswith("+") else text[:start] + "1"
    return FormulaParts(head + text[stop + 1 :], text[start + 1 : tilde], text[tilde + 1 : stop])


def _depths(text: str) -> list[int]:
    """The depth of the brackets before each letter, and after the last."""
    depths = [0]
    for letter in text:
        depths.append(depths[-1] + (letter in "([{") - (letter in ")]}"))
    return depths
