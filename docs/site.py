"""Hooks for MkDocs: the README is the front page, and api.md lists every public name."""

import re
import sys
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

# The first heading whose modules hold a name gets it.
SECTIONS = {
    "Running a problem file": ("study",),
    "Models": ("models", "fem"),
    "Priors": ("priors",),
    "Sensors, goals and readings": ("observations", "candidates"),
    "Problems and their reduction": ("problem", "reduction", "design.reduced", "design.scenarios"),
    "Choosing and scoring designs": ("design",),
    "Using readings": ("inference",),
    "Reports": ("report",),
    "Errors and the rest": ("",),
}


class Examples(griffe.Extension):
    """Google's style says "Example", and Griffe shows code only under "Examples"."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def reference() -> str:
    import oed

    sections: dict[str, list[str]] = {heading: [] for heading in SECTIONS}
    for name in oed.__all__:
        module = getattr(oed, name).__module__
        heading = next(h for h, homes in SECTIONS.items() if module[4:].startswith(homes))
        sections[heading].append(f"::: {module}.{getattr(oed, name).__name__}\n")
    return "\n".join(f"## {h}\n\n" + "\n".join(names) for h, names in sections.items() if names)


def on_files(files, config):
    readme = re.sub(r'(\]\(|src=")docs/', r"\1", (ROOT / "README.md").read_text())
    files.append(File.generated(config, "index.md", content=readme))
    return files


def on_page_markdown(markdown, page, **_):
    # The site holds the manual alone, so a link to any other file becomes its plain text.
    markdown = markdown.replace("](../README.md", "](index.md")
    markdown = re.sub(
        r"(?<!!)\[([^\]]+)\]\((?!http|#|images/|[\w-]+\.md)[^)\s]+\)", r"\1", markdown
    )
    return markdown.replace("<!-- reference -->", reference() if "reference --" in markdown else "")
