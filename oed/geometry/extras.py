"""Libraries that only some inputs need, and that therefore load late or may be absent."""

from importlib import import_module
from typing import Any

from oed.errors import InputError


def library(name: str, purpose: str) -> Any:
    """The module `name`, which `purpose` needs, or a message that says how to install it."""
    try:
        return import_module(name)
    except (ImportError, OSError) as error:
        raise InputError(
            f"{purpose} needs {name.partition('.')[0]}, which does not load ({error}); run make "
            'install, or pip install "oed[site]"'
        ) from None
