"""A folder of networks, each read into a game before any is solved."""

import copy
import glob
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

from stackjax.cli.console import notice
from stackjax.cli.inputs import case_from
from stackjax.files.tables.text import some
from stackjax.model.game import Game, require_leaders
from stackjax.studies.fingerprints import digest

_MOST_FAULTS = 10
# Documents, pictures and code, by their names. Any other file must be a network, so none is lost in silence.
_NO_NETWORK = re.compile(
    r"(?i)^(read_?me|licen[cs]e|copying|citation|change(log|s)|codebook|makefile|thumbs\.db|desktop\.ini)\b"
    r"|\.(md|rst|pdf|docx?|rtf|html?|tex|bib|png|jpe?g|svg|py|r|rmd|ipynb|do|m|sh|toml|ya?ml|cff|log)$"
)


def network_files(args: Namespace) -> list[Path] | None:
    """The files that GRAPH names as a folder, a pattern or a list; or None if it is one file."""
    if not args.more and (
        args.graph.is_file() or not (args.graph.is_dir() or glob.has_magic(str(args.graph)))
    ):
        return None
    files: list[Path] = []
    for given in (args.graph, *args.more):
        found = (
            given.iterdir()
            if given.is_dir()
            else [given]
            if given.is_file()
            else map(Path, glob.glob(str(given)))
        )
        if not (found := sorted(path for path in found if path.is_file() and not path.name.startswith("."))):
            raise ValueError(f"no file matches {given}")
        skipped = [path for path in found if _NO_NETWORK.search(path.name)]
        if skipped:
            notice(f"note: skipped, as they are not networks: {some([path.name for path in skipped], 10)}")
        files += [path for path in found if path not in skipped]
    if not files:
        raise ValueError(f"{args.graph} holds no network")
    tables = {Path(_opinions_of(args, path) or "").resolve() for path in files}
    return [path for path in dict.fromkeys(files) if path.resolve() not in tables]


def _opinions_of(args: Namespace, path: Path) -> str | None:
    """One network's --opinions, where {} stands for its name. A file beside the network comes first."""
    if args.opinions is None or "{}" not in args.opinions:
        return args.opinions
    name = args.opinions.replace("{}", path.stem)
    return name if Path(name).is_file() and not (path.parent / name).is_file() else str(path.parent / name)


def games_by_name(args: Namespace, files: list[Path], parameters: dict[str, Any]) -> dict[str, Game]:
    names = [path.name for path in files]
    names = names if len(set(names)) == len(names) else list(map(str, files))
    games = {}
    faults = []
    for name, path in zip(names, files, strict=True):
        own = copy.copy(args)
        # Random opinions follow the name, so that another file in the folder changes no game.
        own.graph = path
        own.opinions = _opinions_of(args, path)
        own.seed = int(digest(name, args.seed)[:8], 16)
        try:
            case = case_from(own, parameters)
            require_leaders(case.game)
        except (ValueError, OSError) as error:
            faults.append(f"  {path}: {error}")
        else:
            notice(f"{name}: " + case.description.replace("\n", "\n  "))
            games[name] = case.game
    if faults:
        title = f"{len(faults):,} of {len(files):,} files cannot be played, so nothing was solved:"
        raise ValueError("\n".join([title, *faults[:_MOST_FAULTS]]))
    return games
