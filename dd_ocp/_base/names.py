"""Matching the fields of two problems by name, and deriving file names and CSV cells."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

UNFINISHED = "unfinished"  # labels the files of a run that has not yet replaced the previous result

_DEFAULT_NAME = re.compile(r"f|(state|control|constraint)(_\d+)?")  # "f" is DOLFINx's
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?([eE][-+]?\d{1,3})?", re.ASCII)
_MAX_STEM_BYTES = 220  # leaves space for a label and a suffix in a file name's 255 bytes


def add_label(path: Path, label: str) -> Path:
    """Return ``path`` with ``label`` before its suffix, as in ``sweep.unfinished.json``."""
    stem = os.fsdecode(os.fsencode(path.stem)[:_MAX_STEM_BYTES])
    return path.with_name(f"{stem}.{label}{path.suffix}")


def escape_formula(text: str) -> str:
    """Escape ``text`` so that a spreadsheet does not interpret it as a formula."""
    text = " ".join(text.split())
    return f"'{text}" if text.startswith(tuple("=+-@")) and not _NUMBER.fullmatch(text) else text


def is_default_name(name: str) -> bool:
    """Return whether ``name`` was generated, and hence does not identify a field."""
    return bool(_DEFAULT_NAME.fullmatch(name))


def match_names(old_names: Sequence[str], new_names: Sequence[str]) -> list[int]:
    """Return the index in ``old_names`` for each of equally many ``new_names``.

    Unique names that the user chose match each other. The rest are paired in their order.
    """
    matches = {
        index: old_names.index(name)
        for index, name in enumerate(new_names)
        if not is_default_name(name) and old_names.count(name) == new_names.count(name) == 1
    }
    unmatched = (index for index in range(len(old_names)) if index not in matches.values())
    return [
        matches[index] if index in matches else next(unmatched) for index in range(len(new_names))
    ]
