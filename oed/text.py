"""Opening a user's file: its text as editors and spreadsheets save it, and any damage to it."""

import codecs
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, brief, suggest
from oed.progress import log

# The marks of UTF-32 begin like those of UTF-16, so they come first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_UNDECODED = "\ufffd"


def readable(path: Path, limit: int) -> Path:
    """`path`, if it is an ordinary file of at most `limit` bytes."""
    try:
        if not path.exists():
            nearby = path.parent.glob(f"*{path.suffix}") if path.parent.is_dir() else ()
            names = sorted(other.name for other in nearby if other.is_file())
            hint = suggest(path.name, names) if names else "check the path"
            raise InputError(f"there is no such file; {hint}")
        if not path.is_file():
            raise InputError("this is not an ordinary file; give the path of one")
        limits.at_most("bytes in the file", path.stat().st_size, limit, "use a smaller file")
        path.open("rb").close()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"the file cannot be read ({brief(str(error))}); check it") from None
    return path


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """The text of a file of at most `limit` bytes, with plain line ends.

    Without an `encoding`, the file is in UTF-8, UTF-16 or UTF-32, or else in Windows-1252. Words
    that cannot be Western European are marked, for `decoded` to refuse where they matter.
    """
    raw = readable(path, limit).read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if encoding is None and 4 * max(even, odd) > len(raw[:400]):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    text = raw.decode(encoding, errors="replace") if encoding else _utf8_or_western(raw, path)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text and re.search(r"[\x01-\x08\x0e-\x19]|^\0", text):
        raise InputError("this is not a text file; save it as plain text, or as CSV UTF-8")
    return re.sub(r"\r+\n?" if "\r\r\n" in text else r"\r\n?", "\n", text.replace("\0", ""))


def _utf8_or_western(raw: bytes, path: Path) -> str:
    def western(found: re.Match[str]) -> str:
        if len(found[0]) > 2:  # Western words do not have three accented letters in a row
            return _UNDECODED * len(found[0])
        return found[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")

    text, count = re.subn("[\udc80-\udcff]+", western, raw.decode("utf-8", "surrogateescape"))
    if count and b"\0" not in raw:
        log.info(f"{path} is not in UTF-8, and is read as Windows-1252")
    return text


def decoded(text: str, cure: str = "save the file as UTF-8") -> str:
    """`text`, unless `read_text` could not tell which letters it has."""
    if _UNDECODED in text:
        raise InputError(
            f"{brief(text)} is in a legacy encoding, and the file does not say in which code "
            f"page; {cure}"
        )
    return text


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Turn the many ways in which parsing fails on a damaged file into one message."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            yield
    except (InputError, ImportError):
        raise
    except MemoryError:
        raise InputError(
            "it is damaged, or too large for this machine's memory; check it"
        ) from None
    except (Exception, SystemExit) as error:
        why = " ".join(str(error).split())[:120]
        raise InputError(
            f"it cannot be read{f' ({why})' * bool(why)}; it is cut short, damaged or not a "
            f"{path.suffix} file, so export it again"
        ) from None


def numbers_in(text: bytes | str, dtype: Any = float) -> Array:
    """The numbers in a text, with white space between them."""
    if not text.strip():
        return np.zeros(0, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # older NumPy only warns of a word among the numbers
        return np.fromstring(text, dtype=dtype, sep=" ")
