"""Reading a problem file, with the command line's overrides."""

import os
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dd_ocp._app.problem_file.overrides import apply_override, find_key
from dd_ocp._app.problem_file.schema import VERSION, ProblemFile
from dd_ocp._base.errors import InputError, add_error_context, format_suggestion, format_value
from dd_ocp._base.files import read_text

_MAX_INTEGER = 10**4000  # Python prints up to 4,300 digits
_SYNTAX_HINTS = {
    r"^\s*\[+\s*(control|constraint|boundary)\s*\]": "write each of several in double brackets",
    r"^\s*```": "remove the lines of backticks",
    r"[\u201c\u201d\u2018\u2019]": "use straight quotes",
    r'"[^"]*\\': "write paths with /, or in single quotes",
    r"=\s*-?\d+,\d": "write decimals with a point",
    r"=\s*-?\.\d|\d\.(\s|$|e)": "write a digit on both sides of a decimal point",
    r";": "separate list items with commas, and start comments with #",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*[^\s\"'\[{]*[A-Za-z(*/^]": "put words and expressions in quotes",
}


def load_problem_file(path: Path, overrides: Sequence[str] = ()) -> ProblemFile:
    """Read and validate a problem file, after applying the ``KEY=VALUE`` ``overrides``."""
    return validate_tables(read_tables(path, overrides))


def read_tables(path: Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Return a file's unvalidated TOML tables, with the ``KEY=VALUE`` ``overrides`` applied."""
    with add_error_context(path):
        content = _parse_toml(read_text(path))
    for text in overrides:
        with add_error_context(f"--set {text}"):
            apply_override(content, text)
    return content


def validate_tables(content: dict[str, Any]) -> ProblemFile:
    """Validate TOML tables against the schema, and raise InputError for the first violation."""
    _reject_huge_integers(content)
    version = content.get(find_key(content, "schema"), VERSION)
    if type(version) is not int:
        raise InputError(
            f"schema: must be a whole number, without quotes, not {format_value(version)}"
        )
    if version != VERSION:
        raise InputError(
            f"schema: this dd_ocp reads version {VERSION}, not {format_value(version)}: upgrade it"
        )
    try:
        return ProblemFile.model_validate(content)
    except ValidationError as error:
        raise InputError(_format_validation_error(error.errors()[0])) from None


def resolve_path(problem_file: Path, name: str) -> Path:
    """Resolve ``name``, which may have Windows separators, relative to ``problem_file``."""
    path = problem_file.parent / name
    return (
        path
        if "\\" not in name or os.path.exists(path)
        else problem_file.parent / name.replace("\\", "/")
    )


def _reject_huge_integers(content: dict[str, Any]) -> None:
    """Raise InputError for an integer too long to print, which hexadecimal TOML can express."""
    stack: list[tuple[str, Any]] = list(content.items())
    while stack:
        key, value = stack.pop()
        if isinstance(value, dict | list):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            stack += [(f"{key}.{name}", item) for name, item in items]
        elif isinstance(value, int) and abs(value) > _MAX_INTEGER:
            raise InputError(f"{key}: the number is too large")


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except RecursionError:
        raise InputError("is nested too deeply") from None
    except ValueError as error:
        line_match = re.search(r"at line (\d+)", str(error))
        line = (
            text.split("\n")[int(line_match[1]) - 1]
            if line_match
            else text.rstrip().rpartition("\n")[2]
        )
        hint = next(
            (
                f": {advice}"
                for pattern, advice in _SYNTAX_HINTS.items()
                if re.search(pattern, line)
            ),
            "",
        )
        raise InputError(f"is not valid TOML: {error} in {line.strip()[:60]!r}{hint}") from None


def _format_validation_error(error: Any) -> str:
    location = error["loc"]
    if location[:1] == ("control",):  # pydantic adds whether that is a table or a list
        location = location[:1] + location[2:]
    key = ".".join(str(segment) for segment in location)
    if error["type"] == "missing":
        return f"{key} is missing"
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}".removeprefix(": ")
    if key in ("boundary", "constraint"):
        return f"{key}: write each condition under [[{key}]], with double brackets"
    text = (
        error["msg"]
        .replace("Input should", "must")
        .replace("a valid ", "a ")
        .replace("a integer", "a whole number")
    )
    hint = format_suggestion(str(error["input"]), re.findall(r"'(.+?)'", error["msg"]))
    return f"{key}: {text}, not {repr(error['input'])[:60]}{hint}"
