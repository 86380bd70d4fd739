"""The command `fetiocp`. The demos themselves run in test_demos.py."""

import sys

from fetiocp import cli

import pytest
from launch import run


def test_demos_are_listed_once_with_their_first_line():
    output = run([sys.executable, "-m", "fetiocp", "demo"], ranks=2, timeout=60)
    assert output.count("Stretch an elastic square") == 1
    assert all(f"\n{name} " in f"\n{output}" for name in cli.demos())


def test_no_arguments_give_the_help(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main([])
    assert "list the demos" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["elastic"], "Did you mean 'elasticity'?"),
        (["--copy", "square"], "Name the demo before the option"),
        (["square", "--output", __file__], "Choose another folder"),
    ],
)
def test_mistakes_get_one_line(words, message, capsys):
    assert cli.main(["demo", *words]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_demo_runs_in_the_output_folder(tmp_path, monkeypatch, capsys):
    (tmp_path / "demos").mkdir()
    (tmp_path / "demos/note.py").write_text("import pathlib; pathlib.Path('note.txt').touch()")
    monkeypatch.setattr(cli, "DATA", tmp_path)
    assert cli.main(["demo", "note", "--output", str(tmp_path / "new")]) == 0
    assert capsys.readouterr().out == f"Wrote {tmp_path / 'new/note.txt'}\n"


def test_a_copy_brings_only_the_meshes_it_needs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = lambda: sorted(str(file.relative_to(tmp_path)) for file in tmp_path.glob("*/*"))
    assert cli.main(["demo", "square", "--copy"]) == 0
    assert files() == ["demos/square.py"]
    assert cli.main(["demo", "elasticity", "--copy"]) == 0
    assert files()[2:] == ["meshes/bracket.geo", "meshes/bracket.msh"]


def test_a_copy_never_overwrites(tmp_path, capsys):
    mine = tmp_path / "meshes/bracket.msh"
    mine.parent.mkdir()
    mine.write_text("mine")
    assert cli.main(["demo", "elasticity", "--copy", str(tmp_path)]) == 1
    assert f"{mine} would be overwritten" in capsys.readouterr().err
    assert mine.read_text() == "mine"
    assert not (tmp_path / "demos").exists()
