"""Every public name is explained, its examples run, and the documentation site builds."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys

import pytest
from commandline import ROOT

import oed


def public():
    """Each public function and class, and each public method and property of those classes."""
    for name in oed.__all__:
        yield name, (thing := getattr(oed, name))
        for base in thing.__mro__ if inspect.isclass(thing) else ():
            for key, member in vars(base).items() if base.__module__.startswith("oed") else ():
                function = getattr(member, "fget", None) or getattr(member, "func", None)
                function = function or getattr(member, "__func__", member)
                inherits = not member.__doc__ and any(key in vars(b) for b in base.__mro__[1:])
                if not key.startswith("_") and inspect.isfunction(function) and not inherits:
                    yield f"{name}.{key}", function


def explained(thing):
    """The names that have an entry under Args or Attributes."""
    owners = [*thing.__mro__, thing.__init__] if inspect.isclass(thing) else [thing]
    text = "\n".join(inspect.getdoc(owner) or "" for owner in owners)
    entries = re.findall(r"^    ([*\w, ]+)(?: \(.*\))?: ", text, re.M)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def arguments(thing):
    if dataclasses.is_dataclass(thing):
        return [field.name for field in dataclasses.fields(thing)]
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    return list(inspect.signature(thing).parameters)


def undocumented():
    for name, thing in public():
        if not inspect.getdoc(thing) or inspect.getdoc(thing).startswith(f"{name}("):
            yield name, thing, "no docstring"
        wanted = {key for key in arguments(thing) if key[0] != "_"} - {"self", "cls"}
        if missing := wanted - explained(thing):
            yield name, thing, ", ".join(sorted(missing))


def test_every_public_argument_is_in_its_docstring():
    assert [f"{name}: {missing}" for name, _, missing in undocumented()] == []


def modules_with_examples():
    for module in pkgutil.walk_packages(oed.__path__, "oed."):
        path = module.module_finder.find_spec(module.name).origin
        with open(path, encoding="utf-8") as source:
            if ">>> " in source.read():
                yield module.name


@pytest.mark.parametrize("name", ["oed", *modules_with_examples()])
def test_the_examples_in_the_docstrings_run(name, tmp_path, monkeypatch):
    import numpy

    monkeypatch.chdir(tmp_path)
    for folder in ("demos", "meshes"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    module, names = importlib.import_module(name), {"oed": oed, "np": numpy}
    assert doctest.testmod(module, optionflags=flags, extraglobs=names).failed == 0


def test_the_site_builds_without_warnings(tmp_path):
    pytest.importorskip("mkdocs")
    line = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert built.returncode == 0, built.stderr
    page = (tmp_path / "api.html").read_text()
    entries = {anchor.rpartition(".")[2] for anchor in re.findall(r'id="(oed\.[\w.]+)"', page)}
    assert [name for name in oed.__all__ if name not in entries] == []
