"""Each notebook runs in a kernel, and draws the pictures that its stored copy shows."""

import base64
import io
import re
from pathlib import Path

import matplotlib.image
import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def pictures(cell):
    return [
        matplotlib.image.imread(io.BytesIO(base64.b64decode(output.data["image/png"])))
        for output in cell.outputs
        if "image/png" in output.get("data", {})
    ]


def has_colour(picture):
    """Empty axes are black on white."""
    red, green, blue = (picture[..., channel] for channel in range(3))
    return ((red != green) | (green != blue)).any()


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_draws_its_pictures_at_reduced_size(path, tmp_path, request, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    stored = [len(pictures(cell)) for cell in cells]
    for cell in cells:
        cell.outputs = []
    if "CPG_FERMI_DATA" in cells[0].source:
        folder = request.getfixturevalue("shared") / "data/fermi_healpix"
        monkeypatch.setenv("CPG_FERMI_DATA", str(folder))
    cells[0].source, replaced = re.subn(r"DRAWS = \w+", "DRAWS = 60", cells[0].source)
    assert replaced == 1 and any(stored)

    nbclient.execute(notebook, cwd=str(tmp_path))

    drawn = [pictures(cell) for cell in cells]
    assert [len(in_cell) for in_cell in drawn] == stored
    assert all(has_colour(picture) for in_cell in drawn for picture in in_cell)
