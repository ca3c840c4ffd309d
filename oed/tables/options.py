"""What a user may say about a table, to settle what its file leaves open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Options:
    """How to read one table. Each attribute but `place` is a key of the problem file.

    Attributes:
        place: the table of the problem file that takes these keys, for messages.
        columns: the header of the column for each role, such as "name"; "" says there is none.
        ignore: the headers of columns to leave out.
        sheet: the sheet of a workbook.
        encoding: that of a text file.
        decimal: "." or ",".
        dates: "day-first" or "month-first".
        missing: numbers and words that mark a gap. An empty list says that no number does.
    """

    place: str = "sensors"
    columns: Mapping[str, str] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    missing: Sequence[float | str] | None = None
