"""Write a solution to a file that other programs open. docs/files.md describes what each format holds."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.errors import InputError, brief, file_format


class Contents(NamedTuple):
    """What is saved. A format asks only for what it needs, since the fields take some time to work out."""

    title: str
    coordinates: dict[str, np.ndarray]
    """The grid's lines, by the names of the domain's coordinates."""
    fields: Callable[[bool], dict[str, np.ndarray]]
    """The arrays on all (M + 1, N + 1) nodes, by name, "x" and "y" among them.

    Given True, they are at the corners of the `cells`, and otherwise at the crossings of the lines.
    """
    cells: Callable[[], tuple[np.ndarray, np.ndarray]]


def save(name: object, contents: Contents) -> Path:
    """Write a file in the format of its suffix, and return its path. A failure leaves any earlier file as it was."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f'save got {brief(name)}; give a file\'s path, such as "field.vtk"')
    path = Path(name).expanduser()
    if not path.suffix:
        raise InputError(f"{path}: the name does not say the format; end it in one of: {', '.join(_WRITERS)}")
    suffix = file_format(path, list(_WRITERS))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".saving-", dir=path.parent) as folder:
            draft = Path(folder, f"draft{suffix}")
            _WRITERS[suffix](draft, contents)
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write the file ({error.strerror}); choose another") from None
    return path


def _write_vtk(path: Path, contents: Contents) -> None:
    import meshio

    quadrilaterals, triangles = contents.cells()
    used = np.union1d(quadrilaterals, triangles)
    fields = {name: array.ravel()[used] for name, array in contents.fields(True).items()}
    zeros = np.zeros(len(fields["x"]))
    points = np.column_stack([fields.pop("x"), fields.pop("y"), zeros])
    for vector in ("flux", "velocity"):
        if f"{vector}_x" in fields:
            fields[vector] = np.column_stack([fields.pop(f"{vector}_x"), fields.pop(f"{vector}_y"), zeros])
    kinds = {"quad": quadrilaterals, "triangle": triangles}
    cells = [(kind, np.searchsorted(used, nodes)) for kind, nodes in kinds.items() if len(nodes)]
    # Version 4.2 of the legacy format is read by every ParaView, whereas the later one needs 5.9.
    meshio.write(path, meshio.Mesh(points, cells, fields), "vtk42" if path.suffix == ".vtk" else "vtu")


def _named_arrays(contents: Contents) -> dict[str, np.ndarray]:
    """Return the fields under the names that a table gives them. x and y are left out if they are the grid's lines."""
    first, second = contents.coordinates
    if second not in ("y", "z"):
        return contents.fields(False)
    endings = {"_x": f"_{first}", "_y": f"_{second}"}
    return {
        name[:-2] + endings.get(name[-2:], name[-2:]): array
        for name, array in contents.fields(False).items()
        if name not in ("x", "y")
    }


def _write_netcdf(path: Path, contents: Contents) -> None:
    import xarray as xr

    # The first coordinate varies fastest, which is how viewers know to draw it from left to right.
    dims = tuple(contents.coordinates)[::-1]
    variables = {name: (dims, array.T) for name, array in _named_arrays(contents).items()}
    ds = xr.Dataset(variables, contents.coordinates, {"title": contents.title.encode("ascii", "replace").decode()})
    ds.set_coords([name for name in ("x", "y") if name in variables]).to_netcdf(path, engine="scipy")


def _write_csv(path: Path, contents: Contents) -> None:
    import pandas as pd

    lines = np.meshgrid(*contents.coordinates.values(), indexing="ij")
    columns = dict(zip(contents.coordinates, lines, strict=True)) | _named_arrays(contents)
    in_region = ~np.isnan(columns["u"])
    pd.DataFrame({name: array[in_region] for name, array in columns.items()}).to_csv(path, index=False)


_WRITERS = {".vtk": _write_vtk, ".vtu": _write_vtk, ".nc": _write_netcdf, ".csv": _write_csv}
