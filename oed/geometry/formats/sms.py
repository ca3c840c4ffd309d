"""The 2dm meshes of SMS, as surface water models use them."""

from pathlib import Path

import numpy as np

from oed import limits
from oed.errors import InputError
from oed.geometry.formats.contents import Block, Contents, Numbering, groups_by
from oed.text import read_text

# The type behind each card, and its nodes in VTK's order: SMS lists them around the cell.
_CARDS = {
    "E2L": ("line", [0, 1]),
    "E3L": ("line3", [0, 2, 1]),
    "E3T": ("triangle", [0, 1, 2]),
    "E6T": ("triangle6", [0, 2, 4, 1, 3, 5]),
    "E4Q": ("quad", [0, 1, 2, 3]),
    "E8Q": ("quad8", [0, 2, 4, 6, 1, 3, 5, 7]),
    "E9Q": ("quad9", [0, 2, 4, 6, 1, 3, 5, 7, 8]),
}


def read(path: Path) -> Contents:
    """The mesh in plan. Materials and node strings are tags, and z is the field `elevation`."""
    cards: dict[str, list[list[str]]] = {}
    for line in read_text(path, limits.MESH_BYTES).splitlines():
        if words := line.partition("#")[0].split():
            cards.setdefault(words[0].upper(), []).append(words[1:])
    if "MESH2D" not in cards or "ND" not in cards:
        raise ValueError("it lacks MESH2D or ND")
    if polygons := [card for card in cards if card[0] + card[-1] == "EP" and card[1].isdigit()]:
        raise InputError(f"the cells {polygons[0]} are not supported; use triangles or quads")
    nodes = np.array([words[:4] for words in cards["ND"]], dtype=float)
    numbering = Numbering(nodes[:, 0].astype(np.int64), "node").distinct()
    contents = Contents(nodes[:, 1:3], [])
    if nodes.shape[1] > 3:
        contents.add_values("elevation", nodes[:, 3], on_cells=False)
    for card, (kind, order) in _CARDS.items():
        if card in cards:
            rows = np.array([[*words, "0"][1 : len(order) + 2] for words in cards[card]], float)
            cells = numbering(rows[:, order].astype(np.int64))
            contents.blocks.append(Block(kind, cells, groups_by(rows[:, len(order)])))
    corners = np.concatenate([np.zeros(0, int), *(b.corners.ravel() for b in contents.blocks)])
    for place, (labels, after) in enumerate(_strings(cards.get("NS", [])), 1):
        string = numbering(np.array(labels))
        string = string[np.isin(string, corners)]
        number = int(after[0]) if after and after[0].isdigit() else place
        name = " ".join(after[after[0].isdigit() :]).strip('"') if after else ""
        if len(string) == 1:
            contents.tag_nodes(number, name, string)
        else:
            contents.add_group(number, name, "line", np.column_stack([string[:-1], string[1:]]))
    for words in cards.get("MAT", []):
        if len(words) > 1 and words[0].isdigit() and words[1].startswith('"'):
            contents.names[2, int(words[0])] = " ".join(words[1:]).split('"')[1]
    return contents


def _strings(lines: list[list[str]]) -> list[tuple[list[int], list[str]]]:
    """The nodes of each string, which a negative one ends, and the words after that."""
    strings, labels = [], []
    for words in lines:
        for place, word in enumerate(words):
            labels.append(abs(int(word)))
            if word.startswith("-"):
                strings.append((labels, words[place + 1 :]))
                labels = []
                break
    if labels:
        raise ValueError("its last node string has no end")
    return strings
