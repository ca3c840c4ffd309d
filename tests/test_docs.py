"""The manual's examples run, and its links, keys and names are those of the product."""

import re
import shlex
import shutil
import tomllib

import pytest
from commandline import ROOT, cli, finish, start

import oed
from oed.study.read.schema import TABLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each fenced block, with its language and the file that the text before it names."""
    return re.findall(r"(?:`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("demos", "meshes"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    shutil.copy(ROOT / "meshes/buildings.msh", "site.msh")
    namespace = {}
    for name, language, text in blocks(page):
        if language == "python":
            exec(text, namespace)
        elif language == "sh":
            for line in re.findall(r"^oed .*", text, re.M):
                assert cli.main(shlex.split(line, comments=True)[1:]) == 0, line
        elif name:
            (tmp_path / name).write_text(text)
    for target, anchor in re.findall(
        r"(?:\]\(|src=\")(?!http)([^)#\"]+)#?([\w-]*)", page.read_text()
    ):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_readme_shows_the_demo():
    (text,) = [text for _, language, text in blocks(ROOT / "README.md") if language == "toml"]
    assert tomllib.loads(text) == tomllib.loads((ROOT / "demos/buildings/problem.toml").read_text())


def test_every_key_and_public_name_is_in_the_manual():
    keys, names = ((ROOT / f"docs/{page}.md").read_text() for page in ("problem-file", "python"))
    assert [key for table in TABLES.values() for key in table if f"`{key}" not in keys] == []
    assert [name for name in oed.__all__ if not re.search(rf"[`.]{name}\b", names)] == []
    assert all(getattr(oed, name).__doc__ for name in oed.__all__)


def test_the_demo_of_another_simulator_needs_no_dolfinx():
    blocked = "sys.modules.update(dict.fromkeys(['dolfinx', 'ufl', 'mpi4py', 'petsc4py', 'h5py']))"
    script = f"import runpy, sys; {blocked}; runpy.run_path(sys.argv[1])"
    output = finish(start([str(ROOT / "demos/other_simulator.py")], 1, ("-c", script)))[0]
    assert "proven best: True" in output
