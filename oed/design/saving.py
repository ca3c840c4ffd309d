"""A reduced model in an HDF5 file, in the group `reduced`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from oed import storage
from oed.candidates import Candidates, Instrument, NoiseCorrelation, Schedule
from oed.design.reduced import ReducedModel, Target, Truncation
from oed.errors import InputError
from oed.geometry.cells import Cells, Nodes

# The records that a reduced model may hold.
KINDS = (
    *(ReducedModel, Target, Truncation, Nodes, Cells),
    *(Candidates, Instrument, NoiseCorrelation, Schedule),
)


def save(reduced: ReducedModel, path: Path) -> None:
    with storage.writing(path, "saved") as file:
        storage.put_record(file.create_group("reduced"), reduced)


def load(path: Path) -> ReducedModel:
    path = path / "reduced.h5" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    try:
        with storage.reading(path) as file:
            if (version := int(file.attrs["format"])) <= storage.VERSION:
                return _with_candidates(storage.get_record(file["reduced"], KINDS), file)
    except storage.DAMAGE:
        raise InputError(
            f"{path} holds no reduced model, or is damaged; give a file that ReducedModel.save or "
            "oed design wrote"
        ) from None
    raise InputError(f"{path} has the format {version}, from a newer oed; upgrade to open it")


def _with_candidates(reduced: ReducedModel, file: Any) -> ReducedModel:
    """A run's file of format 1 has no names or costs, so sensors are numbered as in its table."""
    if reduced.candidates is not None:
        return reduced
    names = [str(number + 1) for number in file["kept"][()]]
    noise_std, positions = file["noise_std"][()], storage.get(file, "positions")
    return replace(reduced, candidates=Candidates.describe(len(names), noise_std, positions, names))
