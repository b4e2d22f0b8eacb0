"""The keys that a study varies, and the combinations of their values."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dd_ocp._app.problem_file.overrides import parse_value
from dd_ocp._base.errors import InputError, format_value

GridIndex = tuple[int, ...]  # a combination: the index of each key's value

_MAX_COMBINATIONS = 10_000  # all are validated before the first solve, and rewritten after each
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)


@dataclass(frozen=True)
class ParameterAxis:
    """A dotted key, and its values as they were typed."""

    key: str
    texts: list[str]

    @property
    def values(self) -> list[Any]:
        """The values, parsed as for ``--set``."""
        return [parse_value(text) for text in self.texts]

    def format_value(self, index: int) -> str:
        """Format the value at ``index`` on one line, without quotes if it is a string."""
        value = parse_value(text := self.texts[index])
        words = (value if isinstance(value, str) else text).split()
        return "".join(c if c.isprintable() else "?" for c in " ".join(words))


class ParameterGrid:
    """The Cartesian product of ``KEY=[A,B]`` arguments, with the last key varying fastest."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self.axes = [_parse_axis(argument) for argument in arguments]
        keys = [axis.key.lower() for axis in self.axes]
        for key in (key for key in keys if keys.count(key) > 1):
            raise InputError(f"--vary has {key} twice: put all its values into one list")
        counts = [len(axis.texts) for axis in self.axes]
        if (combination_count := math.prod(counts)) > _MAX_COMBINATIONS:
            raise InputError(
                f"--vary gives {combination_count:,} cells, and a study takes {_MAX_COMBINATIONS:,}"
            )
        self.indices: list[GridIndex] = list(itertools.product(*map(range, counts)))

    def list_assignments(self, grid_index: GridIndex) -> list[str]:
        """Return a combination's ``KEY=VALUE`` assignments, with tables before the keys in them."""
        pairs = sorted(zip(self.axes, grid_index, strict=True), key=lambda p: p[0].key.count("."))
        return [f"{axis.key}={axis.texts[index]}" for axis, index in pairs]

    def format_values(self, grid_index: GridIndex) -> list[str]:
        """Format the values of a combination. ``grid_index`` may cover only the leading axes."""
        return [
            axis.format_value(index) for axis, index in zip(self.axes, grid_index, strict=False)
        ]

    def format_combination(self, grid_index: GridIndex) -> str:
        """Format a combination as ``key = value`` pairs on one line."""
        pairs = zip(self.axes, self.format_values(grid_index), strict=False)
        return ", ".join(f"{axis.key} = {label}" for axis, label in pairs)


def _parse_axis(argument: str) -> ParameterAxis:
    """Parse ``KEY=[A,B]`` by splitting at top-level commas.

    A TOML parser cannot do this, since the shell removes the quotes of strings.
    """
    key, *remainder = re.split(r"=(?=\s*\[)", argument, maxsplit=1)  # a control's name may hold "="
    key, list_text = key.strip(), "".join(remainder).strip()
    texts, depth = [""], 0
    for token in _TOKEN.findall(list_text[1:-1]):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth < 0:
            break
        if token == "," and not depth:
            texts.append("")
        else:
            texts[-1] += token
    texts = [text.strip() for text in texts]
    if len(texts) > 1 and not texts[-1]:  # TOML allows a comma after the last value
        texts.pop()
    is_list = list_text[:1] + list_text[-1:] == "[]" and not depth and all(texts)
    if not (key and key.isprintable() and is_list):
        raise InputError(
            f"--vary {format_value(argument)}: write a key and a list of its values, "
            "in quotes for the shell, "
            "as in 'control.alpha=[1e-2, 1e-4]' or 'mesh.cells=[[16, 16], [32, 32]]'"
        )
    return ParameterAxis(key, texts)
