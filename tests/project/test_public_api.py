"""Backward compatibility of the public API and stored files: names may be added, never changed."""

import inspect
import json
import shutil

import pytest
from support import STORED, run_cli

import dd_ocp
from dd_ocp._app import cli
from dd_ocp._app.problem_file import schema


def format_signature(function):
    """Return the parameters' names, kinds and defaults as a string."""
    signature = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty, default="world" if p.name == "comm" else p.default)
        for p in signature.parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def iter_public_names():
    for module in (dd_ocp, dd_ocp.pc):
        for name in sorted(set(module.__all__) - {"pc"}):
            exported, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(exported) and issubclass(exported, Exception):
                yield f"{path}: {', '.join(base.__name__ for base in exported.__bases__)}"
                continue
            yield path + format_signature(exported)
            for member, method in inspect.getmembers(exported, inspect.isroutine):
                if not member.startswith("_") and callable(method):
                    yield f"{path}.{member}{format_signature(method)}"
    for name, parser in cli.create_parser()._subparsers._group_actions[0].choices.items():
        flags = (a.option_strings[-1] if a.option_strings else a.dest for a in parser._actions)
        yield f"dd-ocp {name} {' '.join(flags)}"
    for table in schema.SchemaTable.__subclasses__():
        for key, field in table.model_fields.items():
            choices = " ".join(schema._get_literal_strings(field.annotation))
            table_name = table.__name__.removesuffix("Table").lower()
            yield f"{table_name}.{field.alias or key} {choices}".strip()


def test_the_public_names_flags_and_keys():
    assert list(iter_public_names()) == (STORED / "surface.txt").read_text().splitlines()


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("resume", [False, True])
def test_files_of_version_1_still_give_their_summary(comm, tmp_directory, resume):
    if comm.rank == 0:
        shutil.copy(STORED / "checkpoint-1.bin", tmp_directory / "run")
    flags = ["--checkpoint", tmp_directory / "run", "--json", tmp_directory / "a.json"]
    if resume:
        flags.append("--resume")
    assert run_cli("solve", STORED / "problem-1.toml", *flags) == 0
    old, new = (
        json.loads(p.read_text()) for p in (STORED / "summary-1.json", tmp_directory / "a.json")
    )
    assert {key: type(new[key]) for key in old} == {key: type(value) for key, value in old.items()}
    assert new["seconds"].keys() == {"mesh", "assemble", "setup", "solve", "total"}
    assert new["cost"] == pytest.approx(old["cost"], rel=1e-6)
    assert (new["schema"], new["active"]) == (1, old["active"])
    assert (new["preconditioner"], new["unknowns"]) == (old["preconditioner"], old["unknowns"])
    assert not resume or new["history"] == old["history"]
