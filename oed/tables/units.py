"""Units of length and time, as headers spell them."""

# Metres and seconds in each unit, and its other spellings.
_LENGTHS = {
    "m": (1.0, "meter metre masl m_asl mamsl maod"),
    "km": (1e3, "kilometer kilometre"),
    "cm": (1e-2, "centimeter centimetre"),
    "mm": (1e-3, "millimeter millimetre"),
    "um": (1e-6, "µm μm micron"),
    "ft": (0.3048, "feet foot"),
    "us-ft": (1200 / 3937, "usft ftus us_ft ft_us us_feet us_survey_feet us_survey_foot"),
    "in": (0.0254, "inch inches"),
    "yd": (0.9144, "yard"),
    "mi": (1609.344, "mile"),
}
_TIMES = {
    "us": (1e-6, "µs μs microsecond"),
    "ms": (1e-3, "msec millisecond"),
    "s": (1.0, "sec second"),
    "min": (60.0, "minute"),
    "h": (3600.0, "hr hour"),
    "d": (86400.0, "day"),
    "wk": (604800.0, "week"),
    "yr": (31557600.0, "y a year"),
}


def _spellings(units: dict[str, tuple[float, str]]) -> dict[str, float]:
    words = {word: size for size, others in units.values() for word in others.split()}
    plurals = {f"{word}s": size for word, size in words.items() if len(word) > 1}
    return plurals | words | {name: size for name, (size, _) in units.items()}


LENGTH_UNITS, TIME_UNITS = tuple(_LENGTHS), tuple(_TIMES)
_METRES, _SECONDS = _spellings(_LENGTHS), _spellings(_TIMES) | {"mins": 60.0}


def metres_in(unit: str) -> float | None:
    """The length of a unit such as "ft" or "m, UTM 33N", or None if it is no known length."""
    return _size(unit, _METRES)


def seconds_in(unit: str) -> float | None:
    """The duration of a unit such as "min" or "days", or None if it is no known duration."""
    return _size(unit, _SECONDS)


def _size(unit: str, sizes: dict[str, float]) -> float | None:
    words = unit.lower().strip("()[]. ").replace(",", " ").split()
    if words[:1] == ["in"] and len(words) > 1:
        words = words[1:]
    return sizes.get("_".join(words)) or sizes.get("".join(words[:1]))
