"""Times and durations as an .inp file writes them."""

import re
from functools import lru_cache

from pyomo_wdn.errors import InputError
from pyomo_wdn.io.text import parse_number

DAY = 86400
_SECONDS = {"SEC": 1, "MIN": 60, "HOU": 3600, "DAY": DAY}
# EPANET counts seconds in an integer that has 32 bits on Windows.
_LONGEST = 2**31 - 1


def parse_time(words: list[str]) -> tuple[float, bool]:
    """Return the seconds in "1.5", "1:30", "90 MIN" or "1:30 PM", and whether EPANET 2.3 agrees.

    It refuses some forms that have one plain meaning, such as "20 PM", "8PM" and "1:30 HOURS".
    """
    return _parse_time(" ".join(words))


# Long lists of controls repeat their times, and each is parsed twice.
@lru_cache(maxsize=4096)
def _parse_time(text: str) -> tuple[float, bool]:
    match = re.fullmatch(r"([\d.:]+(?:[eE][-+]?\d+)?)( ?)([A-Za-z]*)", text)
    if match is None or match[1].count(":") > 2:
        raise InputError(f"{text[:40]!r} is not a time; write it like 1.5, 1:30, 90 MIN or 1:30 PM")
    parts = [parse_number(part, "each part of a time") for part in match[1].split(":")]
    seconds = sum(part * scale for part, scale in zip(parts, (3600, 60, 1), strict=False))
    unit = match[3].upper()[:3]
    standard = bool(match[2]) == bool(unit)
    if unit in ("AM", "PM"):
        if seconds < 13 * 3600:
            seconds = seconds % (DAY / 2) + (DAY / 2 if unit == "PM" else 0)
        elif unit == "PM" and seconds < DAY:
            standard = False
        else:
            raise InputError(f"{text!r} is not a time of day")
    elif unit == "HOU" and len(parts) > 1:
        standard = False
    elif unit in _SECONDS and len(parts) == 1:
        seconds = parts[0] * _SECONDS[unit]
    elif unit:
        raise InputError(f"{text[:40]!r} is not a time; units are SEC, MIN, HOURS, DAYS, AM and PM")
    if seconds > _LONGEST:
        raise InputError(f"the time {text[:40]!r} is longer than EPANET can count")
    return float(int(seconds + 0.5)), standard


def format_time(seconds: float) -> str:
    """Return hours:minutes:seconds, to the nearest second."""
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"
