from pathlib import Path

import pytest

import negfbench as nb
from negfbench.host.text import read_text


def read(data):
    Path("saved.txt").write_bytes(data)
    return read_text(Path("saved.txt"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["H₂", "H₂O", "Δt", "résumé été", "氢分子"])
def test_valid_text_is_never_taken_for_another_encoding(name, encoding):
    assert read(f'file = "{name}.fcidump"\n'.encode(encoding)) == f'file = "{name}.fcidump"\n'


def test_a_short_windows_file_keeps_its_accents():
    assert read("x = 1\n# résumé été\n".encode("cp1252")) == "x = 1\n# résumé été\n"


@pytest.mark.parametrize(("comment", "encoding"), [("Å", "mac_roman"), ("水素", "shift_jis"), ("Müller", "cp850")])
def test_a_comment_in_another_code_page_spoils_no_other_line(comment, encoding):
    assert read(f"x = 1\n# {comment}\ny = 2".encode(encoding)).split("\n")[::2] == ["x = 1", "y = 2"]


def test_a_file_that_ends_within_a_character_is_refused():
    with pytest.raises(nb.InputError, match="cut short"):
        read("x = 12".encode("utf-16")[:-1])
