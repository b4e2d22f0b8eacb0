"""The checkpoint file format, which can be read on any number of ranks.

Format 4 has three lines: ``dd_ocp checkpoint``, a header in JSON, and the header's SHA-256 in
hexadecimal. Then, for each field in turn, comes a record for each spatial dof, in any order: a
little-endian uint64 key (see ``dof_keys``), and a float64 value for each stage. The header holds a
checksum of the records, the ``names`` of each role's fields, and the fields' ``sizes`` and
``stage_counts``.

Format 3 has no ``stage_counts``: each stage of a dof has a record and a key of its own. Since the
fingerprint depends on the keys, a run that resumes from it continues with ``stage_counts`` of 1.
Format 2 also has no ``names``, and has ``decomposition`` beside ``used`` instead of within it.
Format 1 also lacks the third line and the ``fingerprint``, and its checksum does not tie a record
to its field.
"""

import glob
import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.arrays import hash_uint64, search_sorted
from dd_ocp._base.errors import InputError, add_error_context
from dd_ocp._base.files import get_hidden_sibling
from dd_ocp._base.names import match_names
from dd_ocp._base.parallel import (
    Array,
    is_true_on_all_ranks,
    is_true_on_any_rank,
    propagate_exceptions,
    redistribute_rows,
    run_on_root,
)
from dd_ocp._base.shared_file import Chunk, write_shared_file
from dd_ocp._discrete.dof_keys import compute_dof_keys

VERSION = 4

Header = dict[str, Any]

MAGIC = b"dd_ocp checkpoint\n"
_CHUNK_SIZE = 1 << 16  # values hashed or written at a time, so that the peak memory does not grow
_SOLVER_INFO_TYPES = {
    "unknowns": int,
    "system": str,
    "preconditioner": str,
    "krylov": str,
}  # in format 1


def is_checkpoint(path: Path) -> bool:
    """Return whether a file starts with ``MAGIC``, or is a truncated prefix of it."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return MAGIC.startswith(file.read(len(MAGIC)))


def create_corruption_error() -> InputError:
    """Return the error for a truncated or corrupt checkpoint."""
    return InputError("is truncated or damaged: delete it, or run without resuming")


def read_header(path: Path) -> tuple[Header, int]:
    """Return the checked header in the current layout, and the offset of the first record."""
    with path.open("rb") as file:
        file.seek(len(MAGIC))
        line = file.readline()
        try:
            header = json.loads(line)
            version = header["schema"]
            is_intact = (
                _is_format_1(header) if version == 1 else file.readline() == _compute_digest(line)
            )
        except ValueError, LookupError, TypeError, RecursionError:
            raise create_corruption_error() from None
        records_offset, file_size = file.tell(), os.fstat(file.fileno()).st_size
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"has version {version}, and this dd_ocp reads 1 to {VERSION}: it is from a "
            "newer release, or is truncated or damaged"
        )
    if not is_intact or file_size != records_offset + _count_record_bytes(header):
        raise create_corruption_error()
    if decomposition := header.pop("decomposition", None):
        header["used"]["decomposition"] = decomposition
    return header, records_offset


def _count_record_bytes(header: Header) -> int:
    """Return the size of the records that ``header`` describes."""
    sizes = header["sizes"]
    pairs = zip(sizes, header.get("stage_counts", [1] * len(sizes)), strict=True)
    return sum(size // count * _create_record_type(count).itemsize for size, count in pairs)


def _create_record_type(stage_count: int) -> np.dtype:
    return np.dtype([("key", "<u8"), ("values", "<f8", (stage_count,))])


def remove_temporary_files(path: Path) -> None:
    """Remove the temporary files of killed runs. For one rank, while no other run is writing."""
    stem = get_hidden_sibling(path, "")
    for temporary_path in stem.parent.glob(f"{glob.escape(stem.name)}{'[0-9a-f]' * 32}.partial"):
        with suppress(OSError):
            temporary_path.unlink()


class CheckpointFile:
    """Writes and reads files of a header and the fields' values. All methods are collective.

    Args:
        dofs: The dofs of each field.
        names: For each role, in the order of the fields, the names of its fields.

    Attributes:
        keys: For each field, the key of each owned record.
    """

    def __init__(self, dofs: list[SpaceDofs], names: dict[str, list[str]]) -> None:
        self._dofs, self._names, self._comm = dofs, names, dofs[0].comm
        self.keys = _compute_keys([field_dofs.stage_dofs for field_dofs in dofs])
        self._stage_counts = [field_dofs.stage_count for field_dofs in dofs]
        self._sizes = [int(field_dofs.ownership_ranges[-1]) for field_dofs in dofs]

    def write(self, path: Path, header: Header, values: list[Array]) -> None:
        """Replace the file at ``path`` atomically by ``header`` and each field's owned ``values``.

        Raises:
            OSError: On all ranks, if it cannot be written. The old file is then unchanged.
        """
        comm, counts = self._comm, self._stage_counts
        tables = [part.reshape(-1, count) for part, count in zip(values, counts, strict=True)]
        layout = {"schema": VERSION, "sizes": self._sizes, "stage_counts": counts}
        checksum = self._compute_checksum(self.keys, tables, VERSION)
        content = layout | {"names": self._names, "checksum": checksum} | header
        line = json.dumps(content).encode() + b"\n"
        header_bytes = comm.bcast(MAGIC + line + _compute_digest(line))

        def iter_chunks() -> Iterator[Chunk]:
            if comm.rank == 0:
                yield 0, header_bytes
            offsets = self._compute_offsets(self._dofs, counts)
            for offset, keys, table in zip(offsets, self.keys, tables, strict=True):
                for rows in _iter_row_slices(table):
                    records = np.empty(len(keys[rows]), _create_record_type(table.shape[1]))
                    records["key"], records["values"] = keys[rows], table[rows]
                    start = len(header_bytes) + offset + rows.start * records.itemsize
                    yield start, records.view(np.uint8).data

        temporary_path = get_hidden_sibling(path, f"{uuid.uuid4().hex}.partial")
        try:
            run_on_root(comm, lambda: temporary_path.parent.mkdir(parents=True, exist_ok=True))
            write_shared_file(comm, temporary_path, iter_chunks())
            run_on_root(comm, lambda: os.replace(temporary_path, os.path.realpath(path)))
        finally:
            if comm.rank == 0:
                with suppress(OSError):
                    temporary_path.unlink()

    def read(self, path: Path) -> tuple[Header, list[Array]]:
        """Return the header, and the owned values of each field, matched by name.

        Raises:
            InputError: If the file is damaged, or is for other dofs.
        """
        comm = self._comm
        with add_error_context(path):
            try:
                header, records_offset = run_on_root(comm, lambda: read_header(path))
                stored_indices = self._match_fields(header.get("names", self._names))
                stored_dofs = [self._dofs[index] for index in np.argsort(stored_indices)]
                if header["sizes"] != [int(dofs.ownership_ranges[-1]) for dofs in stored_dofs]:
                    raise _create_mesh_mismatch_error()
                counts = header.get("stage_counts", [1] * len(stored_dofs))
                has_stage_keys = counts != [dofs.stage_count for dofs in stored_dofs]
                if has_stage_keys and set(counts) != {1}:
                    raise _create_mesh_mismatch_error()
                offsets = self._compute_offsets(stored_dofs, counts)
                with propagate_exceptions(comm):
                    tables = [
                        np.fromfile(
                            path,
                            _create_record_type(count),
                            dofs.size // count,
                            offset=records_offset + offset,
                        )
                        for dofs, count, offset in zip(stored_dofs, counts, offsets, strict=True)
                    ]
            except OSError as error:
                raise InputError(f"cannot be read: {error.strerror}") from None
            stored_keys, values = ([table[name] for table in tables] for name in ("key", "values"))
            if self._compute_checksum(stored_keys, values, header["schema"]) != header["checksum"]:
                raise create_corruption_error()
            if has_stage_keys:
                self.keys, self._stage_counts = _compute_keys(self._dofs), [1] * len(counts)
            pairs = zip(stored_indices, self.keys, strict=True)
            return header, [self._look_up_values(tables[index], keys) for index, keys in pairs]

    def _match_fields(self, stored_names: dict[str, list[str]]) -> list[int]:
        """Return the index in the file of each of the problem's fields."""
        indices: list[int] = []
        for role, names in self._names.items():
            if len(stored_names[role]) != len(names):
                raise InputError(
                    "was written for another number of states, controls or integral constraints: "
                    f"run without resuming (the file has {len(stored_names[role])} {role} "
                    f"field(s), and the problem {len(names)})"
                )
            indices += [len(indices) + index for index in match_names(stored_names[role], names)]
        return indices

    def _compute_offsets(self, fields: list[SpaceDofs], stage_counts: list[int]) -> list[int]:
        """Return the byte offset of this rank's records in each of some consecutive fields."""
        offsets, field_start = [], 0
        for dofs, count in zip(fields, stage_counts, strict=True):
            byte_ranges = dofs.ownership_ranges // count * _create_record_type(count).itemsize
            offsets.append(field_start + int(byte_ranges[self._comm.rank]))
            field_start += int(byte_ranges[-1])
        return offsets

    def _compute_checksum(self, keys: list[Array], tables: list[Array], version: int) -> int:
        """Return the sum of the values' hashes, which is independent of the records' order.

        Args:
            keys: For each field, the key of each record.
            tables: For each field, a row of values for each record.
            version: The file's format.
        """
        local_sum = 0
        for field, (field_keys, table) in enumerate(zip(keys, tables, strict=True)):
            seeds = field_keys if version == 1 else hash_uint64(field_keys + np.uint64(field))
            stages = np.arange(table.shape[1], dtype=np.uint64)
            for rows in _iter_row_slices(table):
                bits = (seeds[rows, None] + stages) ^ table[rows].view(np.uint64)
                local_sum += int(hash_uint64(bits).sum())
        return self._comm.allreduce(local_sum) % 2**64

    def _look_up_values(self, table: Array, keys: Array) -> Array:
        """Return the values for ``keys``, by a rendezvous on rank ``key % comm.size``."""
        comm = self._comm
        if is_true_on_all_ranks(comm, np.array_equal(table["key"], keys)):
            return table["values"].flatten()
        stored_keys, values = redistribute_rows(
            comm, (table["key"] % comm.size).astype(int), table["key"], table["values"]
        )
        indices, source_ranks = np.arange(len(keys)), np.full(len(keys), comm.rank)
        requested_keys, indices, requesting_ranks = redistribute_rows(
            comm, (keys % comm.size).astype(int), keys, indices, source_ranks
        )
        order = np.argsort(stored_keys)
        positions, is_found = search_sorted(stored_keys[order], requested_keys)
        if is_true_on_any_rank(comm, not is_found.all()):
            raise _create_mesh_mismatch_error()
        indices, values = redistribute_rows(
            comm, requesting_ranks, indices, values[order[positions]]
        )
        return values[np.argsort(indices)].ravel()


def _compute_keys(dofs: list[SpaceDofs]) -> list[Array]:
    keys = {field_dofs: compute_dof_keys(field_dofs) for field_dofs in dict.fromkeys(dofs)}
    return [keys[field_dofs] for field_dofs in dofs]


def _iter_row_slices(table: Array) -> Iterator[slice]:
    """Yield slices of the rows of ``table``, with about ``_CHUNK_SIZE`` values each."""
    row_count = _CHUNK_SIZE // table.shape[1] + 1
    return (slice(start, start + row_count) for start in range(0, len(table), row_count))


def _compute_digest(line: bytes) -> bytes:
    return hashlib.sha256(line).hexdigest().encode() + b"\n"


def _is_format_1(header: Header) -> bool:
    """Return whether a header has the structure of format 1, in which it has no checksum."""
    residuals = [*header["optimality"], *(value for solve in header["history"] for value in solve)]
    return (
        len(header) == 8
        and all(type(count) is int for count in (*header["sizes"], header["checksum"]))
        and all(type(value) in (int, float) for value in residuals)
        and all(type(part) is list for part in (header["optimality"], *header["history"]))
        and 0 < header["factor"] < np.inf
        and type(header["notes"]) is type(header["used"]) is dict
        and {name: type(value) for name, value in header["used"].items()}
        in ({}, _SOLVER_INFO_TYPES)
    )


def _create_mesh_mismatch_error() -> InputError:
    return InputError("was written for another mesh or other elements")
