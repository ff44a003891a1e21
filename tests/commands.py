"""A small game on disk, and a fixture that runs commands beside it."""

import json

import pytest

from stackjax.cli import main

# The game with known answers, under awkward ids.
EDGES = "# Directed graph\n007,NA\n007,=L\nNA,007\nNA,$\\x$\n$\\x$,NA\n$\\x$,=L\n$\\x$,R\nR,NA\n"
OPINIONS = "id,opinion\n007,0.8\nNA,0.4\nNA,0.6\n$\\x$,-0.2\n=L,-1\nR,1\n"
GAME = "edges.csv --opinions opinions.csv --leaders =L,R --horizon 4 --q 1 --r 0.5 --epsilon 0.1"


@pytest.fixture
def stackjax(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "edges.csv").write_text(EDGES)
    (tmp_path / "opinions.csv").write_text(OPINIONS)

    def run(command, status=0):
        assert main(command.split()) == status
        out, err = capsys.readouterr()
        return (json.loads(out, parse_constant=pytest.fail) if "--json" in command else out), err

    return run
