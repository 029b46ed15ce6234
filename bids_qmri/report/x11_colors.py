"""Colours as X11 spells them, which is how FD2's users have written theirs down."""

import re

from matplotlib.colors import is_color_like, to_hex

from bids_qmri.files import parse_number

_SHARES = re.compile(r"rgbi:([^/]+)/([^/]+)/([^/]+)")
_SEPARATE_HEX = re.compile(r"rgb:([0-9a-f]{1,4})/([0-9a-f]{1,4})/([0-9a-f]{1,4})")
_LONG_HEX = re.compile(r"#(?:([0-9a-f]{3})([0-9a-f]{3})([0-9a-f]{3})|([0-9a-f]{4})([0-9a-f]{4})([0-9a-f]{4}))")
_GREY = re.compile(r"gr[ae]y([0-9]{1,3})")  # in percent


def parse_color(word: str) -> str | None:
    """A colour that matplotlib knows, from its own spellings or those of X11. None for any other word."""
    if is_color_like(word):
        return word
    word = word.lower().replace(" ", "")
    if found := _SHARES.fullmatch(word):
        shares = [parse_number(each) for each in found.groups()]
    elif found := _SEPARATE_HEX.fullmatch(word) or _LONG_HEX.fullmatch(word):
        shares = [int(each, 16) / (16 ** len(each) - 1) for each in found.groups() if each]
    elif found := _GREY.fullmatch(word):
        shares = [int(found[1]) / 100] * 3
    else:
        return word if is_color_like(word) else None
    valid = [share for share in shares if share is not None and 0 <= share <= 1]
    return to_hex((valid[0], valid[1], valid[2])) if len(valid) == 3 else None
