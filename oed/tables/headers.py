"""Which column of a table plays which role, from the words in its header."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from oed.errors import InputError, brief, suggest
from oed.tables.options import Options
from oed.tables.units import metres_in, seconds_in

_THING = (
    "(monitoring_?|observation_?|obs_?)?(well|station|site|sensor|location|loc|point|bore_?hole|"
    "bore|hole|piezometer|gauge|gage|logger|candidate|observation|obs|stn|parameter|par)"
)
_LABEL = "(id|name|nme|no|nr|num|number|code|label|ref|identifier|#)"
_GRID = "(utm_?|map_?|grid_?|point_?|pos_?|position_|coord_?|coordinate_)?"
_COORDINATE = "(_?coord(inate)?|_?pos(ition)?|_?utm)?"
# A column under the role's own name wins over these other words for it.
_SYNONYMS = {
    "name": f"{_THING}(_?{_LABEL})?|{_LABEL}",
    "x": f"{_GRID}(x|east(ing)?s?){_COORDINATE}|utm_?e|rechtswert",
    "y": f"{_GRID}(y|north(ing)?s?){_COORDINATE}|utm_?n|hochwert",
    "z": f"{_GRID}z{_COORDINATE}",
    "elevation": "elev|height|altitude",
    "longitude": "(lon|long|lng|longitude)(_?(dd|deg|degrees|wgs_?84))?",
    "latitude": "(lat|latitude)(_?(dd|deg|degrees|wgs_?84))?",
    "noise_std": "noise_?(std_?dev|stdev|sd|standard_deviation)|noisestd",
    "cost": "costs|price",
    "date": "(sample_|sampling_|reading_|measurement_)?(date(_?(and_)?time)?|time_?stamp)|datum",
    "time": "t|times|elapsed(_time)?|time_elapsed|(sample|reading|measurement)_time",
    "value": "values|readings?|measurements?|measured|observed|result|obsval",
    "std": "sd|stdev|std_dev|sigma|standard_deviation|prior_std",
}
_LOOKALIKES = {"noise": "noise_std", "std": "noise_std", "sigma": "noise_std"}
_CHECKED = ("name", "noise_std", "cost", "weight", "time", "value")
ROLES = (*_SYNONYMS, "weight", "repeats", "group", "instrument", "probe", "experiment")
ROLES += ("component", "channel", "boundary", "ring")


@dataclass(frozen=True)
class Layout:
    """A kind of table.

    Attributes:
        roles: the columns that it may have.
        suffices: whether a header with these roles can be that of such a table.
        wanted: what a header needs, for a message.
        exact: roles that go by their own name only, as other words would mean something else.
        bare: the roles of its columns of numbers if it may come without a header.
        totals: whether a last row with a label such as Total may be a sum, rather than data.
        sensors: names that may head a column of values. A well called East is no coordinate.
    """

    roles: tuple[str, ...]
    suffices: Callable[[set[str]], bool]
    wanted: str
    exact: tuple[str, ...] = ()
    bare: tuple[str, ...] = ()
    totals: bool = True
    sensors: frozenset[str] = frozenset()


def key_and_unit(header: str) -> tuple[str, str]:
    """A header in lower case with underscores, and the unit that it states or ""."""
    text = unicodedata.normalize("NFKC", header[:200]).lstrip("#% ") or header[:1]
    if bracketed := re.fullmatch(r"([^(\[]*)[(\[]([^)\]]*).*", text, re.DOTALL):
        return _key(bracketed[1]), bracketed[2].strip()
    key = _key(text)
    stem, _, unit = re.sub("_in_(?=[a-z]+$)", "_", key).rpartition("_")
    if _means(stem, "time") and seconds_in(unit):
        return stem, unit
    if metres_in(unit) and any(_means(stem, role) for role in ("x", "y", "z", "elevation")):
        return stem, unit
    return ("time", key) if key in ("seconds", "minutes", "hours", "days", "day") else (key, "")


def folded(name: str) -> str:
    """A name without what a typist may vary: its case, the width of its letters, a full stop."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def _key(text: str) -> str:
    return re.sub(r"[\s\-./,:_]+", "_", text.lower()).strip("_")


def _means(key: str, role: str) -> bool:
    return key == role or bool(role in _SYNONYMS and re.fullmatch(_SYNONYMS[role], key))


def places_named(headers: Sequence[str], name: str) -> list[int]:
    """The columns with this header; failing that, those that differ only in case or unit."""
    key = _key(name)
    exact = [place for place, header in enumerate(headers) if header == name]
    return exact or [k for k, h in enumerate(headers) if key in (_key(h), key_and_unit(h)[0])]


def claims(headers: Sequence[str], layout: Layout, options: Options) -> dict[str, list[int]]:
    """For each role that has any, the columns with the best claim to it."""
    given = {role: name for role, name in options.columns.items() if role in layout.roles}
    found = {role: places_named(headers, name) for role, name in given.items() if name}
    taken = {place for name in options.ignore for place in places_named(headers, name)}
    taken |= {place for places in found.values() for place in places}
    keys = {k: key_and_unit(header)[0] for k, header in enumerate(headers) if k not in taken}
    own = {k for k, header in enumerate(headers) if header.partition(" (")[0] in layout.sensors}
    own = set() if "value" in keys.values() else own
    for role in layout.roles:
        if role not in given:
            found[role] = [place for place, key in keys.items() if key == role]
            if not found[role] and role not in layout.exact:
                found[role] = [k for k, key in keys.items() if _means(key, role) and k not in own]
    return {role: places for role, places in found.items() if places}


def assign(headers: Sequence[str], layout: Layout, options: Options) -> dict[str, int]:
    """The column of each role. Two that could play one role are refused."""
    found = claims(headers, layout, options)
    for role, name in options.columns.items():
        if name and role in layout.roles and role not in found:
            hint = suggest(name, filter(None, headers))
            raise InputError(f"{options.place}.columns.{role}: no column is {brief(name)}; {hint}")
    if "x" in found:
        found = {role: at for role, at in found.items() if role not in ("longitude", "latitude")}
    if "z" in found or len(found.get("elevation", ())) > 1:
        found.pop("elevation", None)
    for role, places in found.items():
        first, last = headers[places[0]], headers[places[-1]]
        if len(places) > 1 and first.lower() == last.lower():
            raise InputError(f"the column {role} appears twice; keep one")
        if len(places) > 1:
            raise InputError(
                f"both {brief(first)} and {brief(last)} could be the {role}; say which, as in "
                f'{options.place}.columns.{role} = "{first}"'
            )
    return {role: places[0] for role, places in found.items()}


def check_spelling(header: str, absent: Sequence[str], options: Options) -> None:
    """Refuse an unused column that looks like one of the `absent` roles."""
    key, known = key_and_unit(header)[0], [role for role in _CHECKED if role in absent]
    close = difflib.get_close_matches(key[:50], known, n=1, cutoff=0.75)
    meant = _LOOKALIKES.get(key, close[0] if close and key not in ("height", "coast") else None)
    if meant in known and meant not in options.columns:
        raise InputError(
            f"no column is called {brief(header)}; did you mean {meant!r}? Rename it, or set "
            f'{options.place}.columns.{meant} to "{header}", or to "" if there is none'
        )
