"""Passwords, which no message may repeat."""

import re
from urllib.parse import unquote

_PASSWORDS = [r"://[^:/@]*:(.*)@", r"(?i)password\s*=\s*('[^']*'|\S*?(?=&\w+=|\s|$))"]


def without_passwords(text: str, *sources: str) -> str:
    """The text without the passwords of these URIs, or the pieces that a parser may cut them in."""
    found = [each for source in sources for rule in _PASSWORDS for each in re.findall(rule, source)]
    whole = {form for each in found for form in (each, unquote(each))}
    pieces = {piece for each in whole for piece in re.split(r"[@/:?&=#,'\s\[\]]", each)}
    for secret in sorted((whole | pieces) - {""}, key=len, reverse=True):
        spelled = re.escape(secret)
        text = re.sub(spelled if len(secret) > 3 else rf"(?<!\w){spelled}(?!\w)", "***", text)
    return text
