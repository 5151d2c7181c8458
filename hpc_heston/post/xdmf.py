"""XDMF, which ParaView reads: an XML description of a mesh in time, and an HDF5 file of its numbers.

It keeps to the plainest parts of the format: a temporal collection of rectilinear meshes one node thick, and a whole
dataset for each array, so that no hyperslab is needed.
"""

from __future__ import annotations

import os
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from hpc_heston.results.full_disk import new_hdf5
from hpc_heston.results.whole_files import whole_file
from hpc_heston.runtime.errors import InputError

# The index of a time, a run of rows, and their values [name, row, column].
Piece = tuple[int, slice, np.ndarray]


def data_path(path: Path) -> Path:
    """Where the numbers go. The description names it as "file:/dataset", with no way to escape anything."""
    name = path.name
    if not name.isascii():  # readers of XDMF take the reference for ASCII; the checksum keeps like names apart
        letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        name = f"{zlib.crc32(os.fsencode(name)):08x}-{letters.replace('/', '_')}"
    if set(name) & set(":|\\") or not name.isprintable() or name != name.strip():
        raise InputError("output", "XDMF cannot refer to this name; leave out ':', '|', '\\' and leading spaces")
    return path.with_name(f"{name}.h5")


def write_xdmf(
    path: Path,
    times: list[float],
    spots: np.ndarray,
    variances: np.ndarray,
    names: list[str],
    pieces: Iterator[Piece],
    force: bool,
) -> None:
    """The spot runs along x and the variance along y."""
    heavy = data_path(path)
    shape = 1, variances.size, spots.size  # slowest first: z, y, x
    axes = {"spot": spots, "variance": variances, "zero": np.zeros(1)}
    root = Element("Xdmf", Version="2.0")
    series = SubElement(
        SubElement(root, "Domain"), "Grid", Name="heston", GridType="Collection", CollectionType="Temporal"
    )

    def refer(parent: Element, dataset: str, sizes: tuple[int, ...]) -> None:
        item = SubElement(parent, "DataItem", Dimensions=" ".join(map(str, sizes)), Format="HDF")
        item.attrib |= {"NumberType": "Float", "Precision": "8"}
        item.text = f"{heavy.name}:/{dataset}"

    for place, time in enumerate(times):
        grid = SubElement(series, "Grid", Name="heston", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(time))
        SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=" ".join(map(str, shape)))
        geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
        for name, nodes in axes.items():
            refer(geometry, name, nodes.shape)
        for name in names:
            refer(
                SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node"),
                f"{name}/{place}",
                shape,
            )
    ElementTree.indent(root)

    # The numbers get their name first, so that a description never points at nothing.
    with whole_file(path, force) as description:
        description.write(ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
        description.flush()
        with whole_file(heavy, force) as raw, new_hdf5(raw) as file:
            file.update(axes)
            for place, rows, values in pieces:
                for name, block in zip(names, values, strict=True):
                    file.require_dataset(f"{name}/{place}", shape, float)[0, rows] = block
