"""Assignments of the form ``KEY=VALUE`` to the tables of a problem file."""

import re
import tomllib
from typing import Any

from dd_ocp._app.problem_file.schema import ConstraintTable, ControlTable, fill_default_names
from dd_ocp._base.errors import InputError, format_suggestion, format_value

# The keys and list indices that lead to a value. A single control has the index 0.
type KeyPath = tuple[str, ...]

_ENTRY_KEYS = {"control": ControlTable.model_fields, "constraint": ConstraintTable.model_fields}
_MAX_INDEX_DIGITS = 9


def parse_value(text: str) -> Any:
    """Parse ``text`` as a TOML value, or return it as a string if it is not one."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError, RecursionError:
        return text.strip()


def find_key(table: dict[str, Any], key: str) -> str:
    """Return ``key`` in the letter case that ``table`` has it in, or unchanged if it is absent."""
    return key if key in table else next((k for k in table if k.lower() == key.lower()), key)


def apply_override(content: dict[str, Any], assignment: str) -> dict[KeyPath, Any]:
    """Apply ``KEY=VALUE`` to ``content``, and return the new values by lower-case path."""
    assigned_values = {}
    paths, text = _resolve_assignment(content, assignment)
    for path in paths:
        table, key = _find_parent(content, path)
        table[key] = parse_value(text)
        assigned_values[tuple(map(str.lower, path))] = table[key]
    return assigned_values


def set_default(content: dict[str, Any], assignment: str) -> None:
    """Apply ``KEY=VALUE`` to ``content`` wherever it lacks that key."""
    paths, text = _resolve_assignment(content, assignment)
    for path in paths:
        table, key = _find_parent(content, path)
        if isinstance(table, dict):
            table.setdefault(key, parse_value(text))


def _find_parent(content: dict[str, Any], path: KeyPath) -> tuple[Any, Any]:
    """Return the table or list that holds ``path``, and the last key. It adds missing tables."""
    table: Any = content
    if path[:2] == ("control", "0") and isinstance(content.get(find_key(content, "control")), dict):
        path = ("control", *path[2:])
    for segment in path[:-1]:
        key = _find_item(table, segment)
        table = table.setdefault(key, {}) if isinstance(table, dict) else table[key]
    return table, _find_item(table, path[-1])


def _find_item(table: Any, segment: str) -> Any:
    if isinstance(table, dict):
        return find_key(table, segment)
    if not isinstance(table, list):
        raise InputError(f"what stands before {segment!r} is a value, not a table")
    if not (
        segment.isdecimal() and len(segment) <= _MAX_INDEX_DIGITS and int(segment) < len(table)
    ):
        raise InputError(
            f"{format_value(segment)} must be the number of an entry, from 0 to {len(table) - 1}"
        )
    return int(segment)


def _resolve_assignment(content: dict[str, Any], assignment: str) -> tuple[list[KeyPath], str]:
    """Return the paths that an assignment sets, and the text of its value.

    ``control.alpha`` is a key of every control. An index or a name selects one entry.
    """
    key, separator, text = assignment.partition("=")
    if not separator or not key.strip():
        raise InputError("write KEY=VALUE, as in control.alpha=1e-4")
    table_name, *segments = key.strip().split(".")
    table_name = table_name.lower()
    entries = content.get(find_key(content, table_name))
    is_single_control = table_name == "control" and isinstance(entries, dict)
    if is_single_control:
        entries = [entries]
    if not (segments and table_name in _ENTRY_KEYS and isinstance(entries, list)):
        return [tuple(key.strip().split("."))], text
    if selection := _select_entry(table_name, entries, assignment.partition(".")[2]):
        index, remainder = selection
        key, _, text = remainder.partition("=")
        return [(table_name, str(index), *key.strip().split(".")[1:])], text
    is_control_key = table_name == "control" and segments[0].lower() in ControlTable.model_fields
    if is_control_key or (is_single_control and len(segments) == 1):
        return [(table_name, str(index), *segments) for index in range(len(entries))], text
    names = _list_names(table_name, entries)
    raise InputError(
        f"{format_value(segments[0])} must be the number of an entry, "
        f"from 0 to {len(entries) - 1}, or its name{format_suggestion(segments[0], names)}. "
        f"The names are {', '.join(map(repr, names))}"
    )


def _list_names(table_name: str, entries: list[Any]) -> list[str]:
    names = [e.get(find_key(e, "name")) if isinstance(e, dict) else None for e in entries]
    return fill_default_names(table_name, [n if isinstance(n, str) else None for n in names])


def _select_entry(table_name: str, entries: list[Any], text: str) -> tuple[int, str] | None:
    """Return the index of the entry that ``text`` selects and the remaining text, or ``None``.

    The selector is a name, a quoted name or an index. A name may contain dots and equals signs, so
    ``text`` is not split before matching.

    Args:
        table_name: The name of the array of tables.
        entries: Its tables.
        text: The assignment, after the table name and its dot.

    Raises:
        InputError: If ``text`` matches several entries.
    """
    entry_keys, names = _ENTRY_KEYS[table_name], _list_names(table_name, entries)
    selectors = [
        (index, selector)
        for index, name in enumerate(names)
        for selector in (name, f'"{name}"', f"'{name}'", str(index))
    ]
    # A selector is followed by a key of its entry; or else by a whole table, or a misspelt key.
    for suffix in (rf"\.({'|'.join(entry_keys)})\s*[.=]", r"\s*=", r"\.[^=]*="):
        matches = {
            index: text[len(selector) :]
            for index, selector in sorted(selectors, key=lambda pair: len(pair[1]))
            if re.match(re.escape(selector) + suffix, text, re.IGNORECASE)
            and (suffix != r"\s*=" or selector.lower() not in entry_keys)
        }
        if len(matches) > 1:
            choices = " or ".join(f'{table_name}."{names[index]}"' for index in matches)
            raise InputError(f"the key matches several entries: quote the name, as in {choices}")
        if matches:
            return matches.popitem()
    return None
