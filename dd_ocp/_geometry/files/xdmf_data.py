"""The XML of an XDMF file, and the arrays that it holds or refers to."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dd_ocp._base.errors import InputError, add_error_context
from dd_ocp._base.files import read_bytes
from dd_ocp._base.parallel import Array
from dd_ocp._geometry.files.memory_limit import check_memory_limit
from dd_ocp._geometry.files.numbers import parse_numbers
from dd_ocp._geometry.files.xpath import select_elements

# Deflate compresses by at most 1032:1. An array with a higher ratio than this was never written.
_MAX_COMPRESSION_RATIO = 2000
# Arrays up to this many bytes cost nothing to read, however they are stored.
_UNCHECKED_BYTES = 1 << 24


class Document:
    """An XDMF file. Methods raise ``ValueError`` if its contents are inconsistent.

    Args:
        path: The file. The paths of its HDF5 files are relative to its directory.

    Attributes:
        root: The outermost XML element.
        number_count: The total size of the HDF5 arrays in memory. A caller that discards an array
            may restore the previous value.
    """

    def __init__(self, path: Path) -> None:
        self.number_count = 0
        self._roots: dict[Path, Element] = {}
        self._paths: dict[Element, Path] = {}  # the file of each element
        self.root = self._parse_file(path)

    def _parse_file(self, path: Path) -> Element:
        """Return the outermost element of the XML file ``path``, which is parsed only once."""
        if path not in self._roots:
            data = read_bytes(path)
            if b"<!ENTITY" in data:
                raise InputError(
                    "defines XML entities, which are not expanded: write their values out"
                )
            try:
                root = self._roots[path] = ElementTree.fromstring(data)
            except (ElementTree.ParseError, LookupError, ValueError) as error:
                raise InputError(
                    f"is truncated or is not XDMF ({error}). Save or copy it again"
                ) from None
            self._paths |= dict.fromkeys(root.iter(), path)
        return self._roots[path]

    def get_children(self, parent: Element, *tags: str) -> list[Element]:
        """Return the children of ``parent`` with one of ``tags``, with all links resolved."""
        children = (element for child in parent for element in self._resolve_links(child))
        return [child for child in children if child.tag in tags]

    def find_broken_links(self, parent: Element) -> list[str]:
        """Return the pointers of the children of ``parent`` that select no element."""
        return [
            child.get("xpointer") or _get_reference(child) or child.get("href", "")
            for child in parent
            if not self._resolve_links(child)
        ]

    def _resolve_links(self, element: Element) -> list[Element]:
        """Return ``element``, or the targets of its XInclude or its ``Reference``."""
        path = self._paths[element]
        root = self._roots[path]
        if element.tag.endswith("}include"):
            if href := element.get("href"):
                if element.get("parse") == "text" or not (path.parent / href).is_file():
                    return []
                with add_error_context(f"its included file {href}"):
                    root = self._parse_file(path.parent / href)
            targets = select_elements(root, element.get("xpointer", "/*"))
        elif (reference := _get_reference(element)) is not None:
            targets = select_elements(root, reference)[:1]
        else:
            return [element]
        targets = [target for target in targets if target is not element]
        return [resolved for target in targets for resolved in self._resolve_links(target)]

    def find_geometry(self, grid: Element) -> Element | None:
        """Return the geometry that ``grid`` contains or links to, or else the file's only one."""
        for geometry in self.get_children(grid, "Geometry"):
            if self.get_children(geometry, "DataItem"):
                return geometry
        candidates = self.root.findall(".//Geometry[DataItem]")
        if len(candidates) > 1:
            raise InputError(
                f"its grid {grid.get('Name', '')!r} refers to none of the file's "
                f"{len(candidates)} geometries. Write it again with a valid geometry_xpath"
            )
        return candidates[0] if candidates else None

    def get_shape(self, parent: Element) -> list[int]:
        """Return the dimensions that the data item of ``parent`` declares, if any."""
        item = self.get_children(parent, "DataItem")[0]
        return [int(count) for count in item.get("Dimensions", "").split()]

    def read_array(self, parent: Element, size: int | None = None) -> Array:
        """Read the data of an XML element, in their stored shape.

        Args:
            parent: A topology, a geometry or an attribute.
            size: The expected number of entries, if known.
        """
        item = self.get_children(parent, "DataItem")[0]
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        if (item_type := item.get("ItemType", "Uniform")).lower() != "uniform":
            raise InputError(
                f"has data of the type {item_type}: save it again with meshio or ParaView"
            )
        if storage not in ("XML", "HDF"):
            raise InputError(f"stores data as {storage}: save it with HDF5 or XML data")
        if storage == "XML":
            values = parse_numbers(text.encode())
        else:
            values = self._read_dataset(self._paths[item].parent, text, size)
        shape = self.get_shape(parent)
        if shape and values.size < math.prod(shape):
            raise InputError(
                f"claims {math.prod(shape):,} numbers for its {parent.tag.lower()}, and holds "
                f"{values.size:,}. Save it again"
            )
        if size not in (None, values.size):
            raise ValueError
        matches_shape = values.ndim == 1 and shape and values.size == math.prod(shape)
        return values.reshape(shape) if matches_shape else values

    def _read_dataset(self, directory: Path, address: str, size: int | None) -> Array:
        import h5py  # slow to import, and seldom needed

        name, _, dataset_path = address.rpartition(":/" if ":/" in address else ":")
        try:
            with h5py.File(directory / name, "r") as file:
                dataset = file[dataset_path]
                if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "biuf":
                    raise ValueError
                self._check_dataset_size(dataset, address, size)
                return np.asarray(dataset)
        except FileNotFoundError:
            raise InputError(f"its data file {name} is missing: keep the two together") from None
        except OSError, KeyError, RuntimeError:
            raise InputError(
                f"its data file {name} is truncated or damaged. Copy it again"
            ) from None

    def _check_dataset_size(self, dataset: Any, address: str, size: int | None) -> None:
        """Check a dataset's declared size against ``size``, its storage and the memory limit.

        HDF5 reads unwritten data as zeros, so a tiny file can declare any size.
        """
        count = math.prod(dataset.shape)
        if size not in (None, count):
            raise ValueError
        max_bytes = max(_UNCHECKED_BYTES, _MAX_COMPRESSION_RATIO * dataset.id.get_storage_size())
        if size is None and not dataset.is_virtual and count * dataset.dtype.itemsize > max_bytes:
            raise InputError(
                f"its array {address} claims {count:,} numbers, which it does not hold. "
                "Save it again"
            )
        self.number_count += count
        check_memory_limit(self.number_count, f"its arrays up to {address}")


def _get_reference(element: Element) -> str | None:
    """Return the XPath in the ``Reference`` of ``element``, if it has one."""
    reference = element.get("Reference")
    return (element.text or "").strip() if reference == "XML" else reference
