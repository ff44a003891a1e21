"""Every command's flags. This module imports nothing heavy, so that --help is instant."""

import argparse
import re
from pathlib import Path
from typing import Any

import stackjax
from stackjax.cli.config import with_config

OUTCOMES = ("leader_cost", "mean_final", "target_distance", "disagreement", "effort")
FAMILY_FLAGS = {
    "agents": (int, "followers in each game (default 96)"),
    "degree": (int, "neighbours of a follower, on average (default 4)"),
    "reach": (float, "the chance of listening to each leader (default 0.3)"),
    "blocks": (int, "the number of blocks (default 2)"),
    "mixing": (float, "the share of edges between blocks (default 0.1)"),
    "rewiring": (float, "the share of a small world's edges that are moved (default 0.1)"),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation could not survive a new flag
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # -1e-3 and -1,0,1 are values too


def parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="stackjax", description="Steer opinion on a social network.")
    parser.add_argument("--version", action="version", version=f"stackjax {stackjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_flags in (
        ("solve", "solve one game: the paper's experiment, or your network", _solve),
        ("inspect", "say what is understood of a network, without solving", _inspect),
        ("sensitivity", "find what would change an outcome", _sensitivity),
        ("tune", "tune Q, R and epsilon by gradient", _tune),
        ("study", "run or resume a Monte-Carlo study", _study),
    ):
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        _inputs(command)
        add_flags(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
    args = parser.parse_args(argv)
    if args.command == "study" and args.graph and args.graph.suffix == ".toml":
        argv = [
            "study",
            "--config",
            str(args.graph),
            *(word for word in argv[1:] if Path(word) != args.graph),
        ]
        args = parser.parse_args(argv)
    return with_config(parser, argv, args) if getattr(args, "config", None) else args


def _inputs(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the network and its opinions").add_argument
    add(
        "graph",
        nargs="?",
        type=Path,
        metavar="GRAPH",
        help="a network file (default: the paper's random network)",
    )
    add("--opinions", metavar="SOURCE", help="a table, a node attribute, or random, leaning or polarised")
    add("--leaders", metavar="WHO", help="ID,ID or ATTRIBUTE=VALUE or auto (default) or sources")
    add(
        "--edges",
        choices=("undirected", "listens", "influences"),
        help="a row 'a b' joins the two, or means that a listens to b, or that a influences b (default: "
        "what the file says, else undirected)",
    )
    add("--weight", metavar="COLUMN", help="the column or edge attribute of weights, or none")
    add("--nodes", type=Path, metavar="FILE", help="a node table, such as Gephi's, that supplies attributes")
    add("--variable", metavar="NAME", help="the matrix to use from a .mat or .npz file")
    add("--column", help="the column of opinions, by name or counting from 1")
    add("--reduce", choices=("mean", "first", "last"), help="for a node with several opinions (default mean)")
    add("--words", metavar="MAP", help="numbers for opinions given as words, like l=-1,n=0,c=1")
    add("--encoding", help="the code page of files that are not Unicode, like cp1251")
    add("--seed", type=int, default=0, help="for whatever is random (default 0)")


def _game(command: argparse.ArgumentParser, number: Any = float, hint: str | None = None) -> Any:
    add = command.add_argument_group("the game", hint).add_argument
    add("--target", type=number, default="0", help="the opinion that both sides want (default 0)")
    add("--horizon", type=int, default=20, help="steps (default 20)")
    add(
        "--q",
        type=number,
        default="0.1",
        help="the leaders' weight on distance from the target (default 0.1)",
    )
    add("--r", type=number, default="1", help="the leaders' weight on their own moves (default 1)")
    add("--epsilon", type=number, default="1", help="the followers' weight on openness (default 1)")
    add("--terminal", type=float, default=0.0, help="the leaders' weight on the final opinions (default 0)")
    add(
        "--objective",
        choices=("collective", "individual"),
        default="collective",
        help="followers mind their sum (default) or each its own opinion",
    )
    add("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="limits on the leaders' opinions")
    add("--bracket", action="store_true", help="keep each leader on its own side of the target")
    add = command.add_argument_group("the solver").add_argument
    add(
        "--method",
        choices=("auto", "alternating"),
        default="auto",
        help="alternating is the paper's, and can cycle",
    )
    add("--tol", type=float, help="the equilibrium's tolerance (default 1e-10)")
    add("--max-iter", type=int, help="the most moves that a search tries at one step")
    add("--float32", action="store_true", help="half the memory, and faster on most GPUs; --tol becomes 1e-5")
    return add


def _folder(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=Path, metavar="DIR", help="write tables and figures here")
    command.add_argument("--overwrite", action="store_true", help="replace results that are already there")


def _inspect(command: argparse.ArgumentParser) -> None:
    command.add_argument("--target", type=float, default=0.0, help="for --leaders auto (default 0)")


def _solve(command: argparse.ArgumentParser) -> None:
    add = _game(command)
    add(
        "--leader-solver",
        choices=("auto", "condensed", "matrix_free", "riccati"),
        default="auto",
        help="riccati is the paper's",
    )
    add(
        "--follower-solver",
        choices=("auto", "exact", "projected_gradient"),
        default="auto",
        help="projected_gradient is the paper's",
    )
    command.add_argument(
        "--anticipate", action="store_true", help="let the leaders plan for the followers' replies"
    )
    _folder(command)


def _sensitivity(command: argparse.ArgumentParser) -> None:
    _game(command)
    command.add_argument("--outcome", choices=OUTCOMES, default="leader_cost", help="default leader_cost")
    command.add_argument("--top", type=int, default=10, help="how many agents and edges to list (default 10)")
    _folder(command)


def _tune(command: argparse.ArgumentParser) -> None:
    _game(command)
    goal = command.add_mutually_exclusive_group()
    goal.add_argument("--loss", choices=OUTCOMES, default="target_distance", help="default target_distance")
    goal.add_argument("--observed", type=Path, metavar="RUN", help="fit a run that solve --out stored")
    command.add_argument("--params", default="Q,R,epsilon", help="which to tune (default Q,R,epsilon)")
    command.add_argument(
        "--limit",
        action="append",
        nargs=3,
        default=[],
        metavar=("PARAM", "LOW", "HIGH"),
        help="bound a parameter; may be repeated",
    )
    command.add_argument("--steps", type=int, default=100, help="the most evaluations (default 100)")
    _folder(command)


def _study(command: argparse.ArgumentParser) -> None:
    _game(
        command,
        str,
        "--target, --q, --r and --epsilon also take a grid (0.1,1,10) or a range (uniform:0:1, log:0.01:1).",
    )
    hint = "Without GRAPH, --leaders is their number and --opinions is uniform, leaning or polarised."
    add = command.add_argument_group("random networks", hint).add_argument
    add(
        "--network",
        choices=("paper", "erdos_renyi", "blocks", "small_world", "preferential"),
        help="default paper",
    )
    for name, (kind, text) in FAMILY_FLAGS.items():
        add(f"--{name}", type=kind, help=text)
    add = command.add_argument
    add("--config", type=Path, metavar="FILE", help="a TOML file of these flags; those given here win")
    add("--games", type=int, default=1000, help="how many games to solve (default 1000)")
    add("--gradients", metavar="PARAMS", help="also differentiate each outcome in these, like R,epsilon")
    add("--out", type=Path, metavar="DIR", help="the study's folder (required); the same command resumes it")
    add("--csv", type=Path, metavar="FILE", help="also export every game's row")
    add("--overwrite", action="store_true", help="replace the --csv file")
    add("--chunk-size", type=int, help="games in each stored file")
    add(
        "--width", type=int, help="games that a device solves at a time (default: as many as suit and fit it)"
    )
    add("--distributed", action="store_true", help="run as one of several jax.distributed processes")
    add(
        "--coordinator",
        metavar="HOST:PORT",
        help="with --processes and --process-id, where no scheduler sets them",
    )
    add("--processes", type=int, metavar="COUNT")
    add("--process-id", type=int, metavar="INDEX")
