"""Encodings and line endings of problem files."""

import pytest

import dd_ocp
from dd_ocp._app.problem_file.loading import load_problem_file

CLEAN = '[mesh]\ncells = [4, 4]\n[control]\nalpha = 0.5\nelement = "DG0"\n[objective]\ntarget = 1\n'


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "cp1252"])
def test_non_utf8_problem_file_is_rejected(tmp_directory, encoding):
    (tmp_directory / "other.toml").write_bytes(f"{CLEAN}# in °C\n".encode(encoding))
    with pytest.raises(dd_ocp.InputError, match=r"is not UTF-8 text.*save it as UTF-8"):
        load_problem_file(tmp_directory / "other.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_crlf_bom_and_case_are_accepted_but_decimal_comma_is_not(tmp_directory, encoding):
    (tmp_directory / "clean.toml").write_text(CLEAN)
    text = CLEAN.replace("\n", "\r\n\r\n").replace("alpha", "Alpha").replace("DG0", "dg0")
    (tmp_directory / "other.toml").write_bytes(text.encode(encoding))
    assert load_problem_file(tmp_directory / "other.toml") == load_problem_file(
        tmp_directory / "clean.toml"
    )
    (tmp_directory / "other.toml").write_text(CLEAN.replace("0.5", "0,5"))
    with pytest.raises(dd_ocp.InputError, match=r"line 4.*write decimals with a point"):
        load_problem_file(tmp_directory / "other.toml")
