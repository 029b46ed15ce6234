"""The protocol text of Siemens scanners. Entries that are zero are left out of it."""

import re
from collections.abc import Mapping
from typing import Any

from bids_qmri.files import parse_number

Protocol = dict[str, int | float | str]
BEGIN = "### ASCCONV BEGIN"
LONGEST_NUMBER = 64  # characters; a longer value is text
_ENTRY = re.compile(r"\s*([A-Za-z_][\w.\[\]]*)\s*=(.*)", re.ASCII)


def _value(text: str) -> int | float | str:
    if text.startswith('"'):
        quotes = '""' if text.startswith('""') and text.count('"') >= 4 else '"'
        return text[len(quotes) :].rpartition(quotes)[0] if text.count('"') > 1 else text[1:]
    text = text.partition("#")[0].strip()
    if re.fullmatch(r"[+-]?0[xX][0-9a-fA-F]{1,16}", text):
        return int(text, 16)
    if re.fullmatch(r"[+-]?[0-9]{1,20}", text):
        return int(text)
    number = parse_number(text) if len(text) <= LONGEST_NUMBER else None
    return text if number is None else number


def parse_ascconv(text: str) -> Protocol:
    """The entries of the last ASCCONV block under flat keys such as `alTR[1]`. Lines that are none are passed over."""
    protocol: Protocol = {}
    inside = False
    for line in text.split("\n"):
        if entry := inside and _ENTRY.fullmatch(line):
            if "__attribute__" not in entry[1]:
                protocol[entry[1]] = _value(entry[2].strip())
        elif BEGIN in line:
            protocol, inside = {}, True
        elif "### ASCCONV END" in line:
            inside = False
    return protocol


def flatten(content: Any, key: str = "") -> dict[str, Any]:
    """Nested objects and lists under flat keys in the style of ASCCONV."""
    if isinstance(content, Mapping):
        children = [(f"{key}.{name}" if key else str(name), value) for name, value in content.items()]
    elif isinstance(content, list):
        children = [(f"{key}[{index}]", value) for index, value in enumerate(content)]
    else:
        return {key: content}
    return {flat: leaf for name, value in children for flat, leaf in flatten(value, name).items()}
