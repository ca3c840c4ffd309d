"""A coefficient that is a field in a file: its keys."""

from oed.study.read.checks import table, text

field = table({"file": text, "name": text}, "file", "name")
