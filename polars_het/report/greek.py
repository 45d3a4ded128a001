"""Greek letters as mathematics, which pdfLaTeX sets with no further package."""

import unicodedata
from functools import cache
from itertools import chain

_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))
_VARIANTS = {"ς": "sigma", "ϑ": "theta", "ϖ": "pi", "ϱ": "rho"}
_LETTERS = {
    **{
        letter: "\\" + (name.title() if letter.isupper() else name)
        for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
        for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
    },
    **{letter: f"\\mathrm{{{latin}}}" for letter, latin in _LIKE_LATIN.items()},
    **{letter: f"\\var{name}" for letter, name in _VARIANTS.items()},
    "ο": "o",
    "ϕ": "\\phi",
    "ϵ": "\\epsilon",
    "ϐ": "\\beta",
    "ϰ": "\\kappa",
}
_MARKS = {
    "\u0301": "\\acute{#}",
    "\u0300": "\\grave{#}",
    "\u0308": "\\ddot{#}",
    "\u0342": "\\tilde{#}",
    "\u0304": "\\bar{#}",
    "\u0306": "\\breve{#}",
    "\u0313": "\\mbox{'}#",
    "\u0314": "\\mbox{`}#",
    "\u0345": "{#}_\\iota",
}


@cache
def commands() -> dict[str, str]:
    """The LaTeX of each letter, with any accents and breathings."""
    found = {}
    for letter in map(chr, chain(range(0x370, 0x400), range(0x1F00, 0x2000))):
        base, *marks = list(unicodedata.normalize("NFD", letter))
        if (command := _LETTERS.get(base)) is not None:
            for mark in marks:
                command = _MARKS[mark].replace("#", command)
            found[letter] = f"${command}$"
    return found
