"""Reading input files, and writing results atomically so that existing ones stay intact."""

import errno
import os
import tempfile
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from dd_ocp._base.errors import InputError, OcpError, format_value

PathLike = str | os.PathLike[str]

_MAX_NAME_BYTES = 255  # the longest name on the usual file systems


def as_path(name: str, value: object) -> Path:
    """Convert ``value``, of the parameter ``name``, to a path.

    Raises:
        InputError: If ``value`` is not a path, or the operating system cannot resolve it.
    """
    try:
        path = Path(value)  # type: ignore[arg-type]
        path.stat()
    except TypeError, ValueError:  # such as a NUL character, which no path may contain
        text = str(value) if isinstance(value, Path) else value
        raise InputError(f"{name} must be a path, not {format_value(text)}") from None
    except OSError as error:
        if error.errno in (errno.ENAMETOOLONG, errno.ELOOP):
            raise InputError(f"{name}: {error.strerror}: {value!s:.80}") from None
    # stat() does not check the components below a missing directory.
    if any(len(os.fsencode(component)) > _MAX_NAME_BYTES for component in path.parts):
        raise InputError(f"{name}: {os.strerror(errno.ENAMETOOLONG)}: {value!s:.80}")
    return path


def get_hidden_sibling(path: Path, suffix: str) -> Path:
    """Return a hidden path for a temporary or lock file next to ``path``, or to its link target."""
    path = Path(os.path.realpath(path))
    # Truncate the name: 40 characters of 4 bytes and a suffix still fit in 255 bytes.
    return path.parent / f".{path.name[:40]}.{zlib.crc32(os.fsencode(path.name)):08x}.{suffix}"


def read_bytes(path: Path) -> bytes:
    """Return the content of ``path``, or raise InputError if it cannot be read."""
    try:
        with path.open("rb") as file:
            if path.is_char_device() and not file.isatty():  # reading may never reach EOF
                raise ValueError("it is a device")
            return file.read()
    except MemoryError:
        raise InputError("cannot be read: it is larger than the memory") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None


def read_text(path: Path) -> str:
    """Return the text of a UTF-8 file, with LF line endings and without a byte order mark."""
    remedy = 'save it as UTF-8 (in a spreadsheet, as "CSV UTF-8")'
    try:
        text = read_bytes(path).decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line_number = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"is not UTF-8 text (byte 0x{error.object[error.start]:02x} in line {line_number}): "
            f"{remedy}"
        ) from None
    if "\0" in text:  # valid UTF-8, but typical of UTF-16 and of binary files
        raise InputError(f"is not UTF-8 text (it contains NUL bytes): {remedy}")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def check_writable(directory: Path) -> None:
    """Raise InputError unless ``directory`` is writable or can be created. Creates nothing."""
    existing_ancestor = next(
        p for p in (directory.absolute(), *directory.absolute().parents) if os.path.lexists(p)
    )
    if not existing_ancestor.is_dir():
        raise InputError(f"cannot write to {directory}: {existing_ancestor} is not a directory")
    try:
        tempfile.TemporaryFile(dir=existing_ancestor).close()
    except OSError as error:
        raise InputError(f"cannot write to {directory}: {error.strerror}") from None


def write_atomically(path: Path, content: bytes) -> None:
    """Replace ``path`` atomically, after ``content`` has been flushed to the disk."""
    with replace_files_atomically({path: content}):
        pass


@contextmanager
def replace_files_atomically(files: Mapping[Path, bytes]) -> Iterator[None]:
    """Write temporary files, run the block, and then rename them to their targets in order.

    Args:
        files: The content for each target path.

    Raises:
        OcpError: If a file cannot be written, or the block raises an ``OSError``.
    """
    temporary_paths: dict[Path, Path] = {}
    path = None
    try:
        for path, content in files.items():
            if path.exists() and not path.is_file():  # a pipe or a device is written, not replaced
                path.write_bytes(content)
                continue
            temporary_paths[path] = get_hidden_sibling(path, f"{uuid.uuid4().hex}.partial")
            temporary_paths[path].parent.mkdir(parents=True, exist_ok=True)
            with temporary_paths[path].open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        path = None
        yield
        for path, temporary_path in temporary_paths.items():
            temporary_path.replace(os.path.realpath(path))
    except OSError as error:
        raise OcpError(f"cannot write {path or error.filename}: {error.strerror}") from None
    finally:
        for temporary_path in temporary_paths.values():
            with suppress(OSError):
                temporary_path.unlink()
