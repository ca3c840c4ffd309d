"""Libraries that only some inputs need, and that therefore load late or may be absent."""

from importlib import import_module
from typing import Any

from oed.errors import InputError


def library(name: str, purpose: str) -> Any:
    """The module `name`, which `purpose` needs, or a message that says how to install it."""
    try:
        return import_module(name)
    except (ImportError, OSError) as error:
        raise missing(name, purpose, error) from None


def missing(name: str, purpose: str, why: object) -> InputError:
    """The error for a library that does not load."""
    return InputError(
        f"{purpose} needs {name}, which does not load ({why}); run make install, or pip install "
        '"oed[site]"'
    )
