"""The flags that several commands share. This module imports nothing heavy."""

import argparse
from pathlib import Path
from typing import Any

FORMATS = (
    "edgelist",
    "matrix",
    "adjlist",
    "nominations",
    "gml",
    "graphml",
    "gexf",
    "pajek",
    "dl",
    "gdf",
    "json",
    "mtx",
)


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def yes_or_no(text: str) -> bool:
    if text.lower() not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"give yes or no, not {text!r}")
    return text.lower() == "yes"


def input_flags(command: argparse.ArgumentParser, takes_graph: bool = True) -> None:
    add = command.add_argument_group("the network and its opinions").add_argument
    if takes_graph:
        add(
            "graph",
            nargs="?",
            type=Path,
            metavar="GRAPH",
            help="a network file (default: the paper's random one)",
        )
    add("--opinions", metavar="SOURCE", help="a table, a node attribute, or random, leaning or polarised")
    add("--leaders", metavar="WHO", help="ID,ID or ATTRIBUTE=VALUE or auto (default) or sources or none")
    add(
        "--edges",
        choices=("undirected", "listens", "influences"),
        help="a row 'a b' joins the two, or means that a listens to b, or that a influences b (default: "
        "what the file says, else undirected)",
    )
    add("--format", choices=FORMATS, help="default: what the content shows")
    add(
        "--columns",
        metavar="ROLES",
        help="an edge list's columns, like time,source,target or source=u,target=v",
    )
    add(
        "--header", type=yes_or_no, metavar="yes|no", help="whether the network's first row names its columns"
    )
    add("--signed", action="store_const", const=True, help="allow negative weights, which make foes")
    add(
        "--snapshots",
        nargs="?",
        type=int,
        const=True,
        metavar="COUNT",
        help="cut the edges by their times into so many steps (default: one for each distinct time)",
    )
    add(
        "--missing",
        metavar="CODES",
        help="what stands for no answer in a matrix or a column, like 9 or -99,99",
    )
    add("--missing-ties", metavar="CODES", help="the same, for the network alone")
    add("--missing-opinions", metavar="CODES", help="the same, for the opinions alone")
    add("--weight", metavar="COLUMN", help="the column or edge attribute of weights, or none")
    add("--nodes", type=Path, metavar="FILE", help="a node table, such as Gephi's, that supplies attributes")
    add("--variable", metavar="NAME", help="one of several matrices, relations, sheets or members of a zip")
    add("--column", help="the column of opinions, by name or counting from 1")
    add("--id-column", metavar="COLUMN", help="the column of ids beside the opinions, or in the node table")
    add(
        "--reduce",
        choices=("mean", "first", "last"),
        help="for a node with several rows (default mean) or waves",
    )
    add("--words", metavar="MAP", help="numbers for opinions given as words, like l=-1,n=0,c=1")
    add("--encoding", help="the code page of files that are not Unicode, like cp1251")
    add("--seed", type=int, default=0, help="for whatever is random (default 0)")


def game_flags(
    command: argparse.ArgumentParser, number: Any = float, hint: str | None = None, openness: bool = True
) -> Any:
    add = command.add_argument_group("the game", hint).add_argument
    add(
        "--target",
        type=number,
        default="0",
        help="the opinion that the followers want, and the leaders too (default 0)",
    )
    add(
        "--aims",
        help="what the leaders want instead: a number, one for each (-1,1), or by id "
        "(Left=-1,Right=1; any other keeps the target)"
        + ("; a grid is like 0,1/-1,1" if number is not float else ""),
    )
    whole = int if number is float else str
    add("--horizon", type=whole, help="steps (default 20, or the number of snapshots)")
    add(
        "--lookahead",
        type=whole,
        metavar="MOVES",
        help="plan so many moves at every step (default: to the horizon)",
    )
    add(
        "--q",
        "--Q",
        type=number,
        default="0.1",
        help="the leaders' weight on distance from the target (default 0.1)",
    )
    add(
        "--r",
        "--R",
        type=number_or_name if number is float else number,
        default="1",
        help="the leaders' weight on their own moves (default 1)"
        + (
            "; or one for each, as for --aims"
            if number is float
            else "; a grid with one for each leader is like 0.1,10/10,0.1"
        ),
    )
    add(
        "--epsilon",
        type=number_or_name if number is float else number,
        default="1",
        help="the followers' weight on openness (default 1), or a column that gives each its own",
    )
    if openness:
        add(
            "--openness",
            type=number_or_name if number is float else number,
            help="fix the followers' openness, as in the plain Friedkin-Johnsen model: a number from 0 to 1, "
            "a column that gives each its own, or degree, for d / (1 + d) (default: they choose it)",
        )
    add("--terminal", type=float, default=0.0, help="the leaders' weight on the final opinions (default 0)")
    add(
        "--objective",
        choices=("collective", "individual") if number is float else None,
        default="collective",
        help="followers mind their sum (collective, the default) or each its own opinion (individual)",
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
    add(
        "--strategy",
        choices=("auto", "cpu", "accelerator", "fused"),
        help="the JAX program for that kind of device, or the fused C++ kernel (default: the fastest here)",
    )
    add("--float32", action="store_true", help="half the memory, and faster on most GPUs; --tol becomes 1e-5")
    return add


def world_flags(command: argparse.ArgumentParser, sweeps: bool) -> None:
    hint = "The leaders plan as if none of this were so." + (
        " Each number also takes a grid or a range." if sweeps else ""
    )
    add = command.add_argument_group("the world", hint).add_argument
    number = str if sweeps else float
    add("--noise", type=number, help="the standard deviation of noise on each next opinion")
    add("--contacts", type=str if sweeps else int, help="each follower hears so many random speakers a step")
    add("--confidence", type=number, help="only speakers within this distance are heard")
    add(
        "--model-error",
        type=number,
        help="every policy believes each weight to be exp(this * a normal) times its own",
    )
    whole = str if sweeps else int
    add("--polled", type=whole, help="the leaders hear from so many random followers a step (default: all)")
    add("--poll-noise", type=number, help="the standard deviation of noise on each answer")
    add("--delay", type=whole, help="the steps that an answer takes to reach the leaders")
    command.add_argument(
        "--compare",
        nargs="*",
        metavar="LEADERS",
        help="also play under passive, anticipating or your FILE.py:NAME (default: the first two)",
    )


def wave_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--waves",
        metavar="COLUMNS",
        help="the waves in order, like pre,post: columns, or a long table's times",
    )
    add("--time-column", metavar="COLUMN", help="the times of a long table, which may be words")
    add("--hold-out", type=int, metavar="WAVES", help="leave the last waves out of a fit, and predict them")
    hint = "bound a parameter; may be repeated"
    add("--limit", action="append", nargs=3, default=[], metavar=("PARAM", "LOW", "HIGH"), help=hint)


def folder_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=Path, metavar="DIR", help="write tables and figures here")
    command.add_argument("--overwrite", action="store_true", help="replace results that are already there")
    output_flags(command)


def output_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--figures", choices=("png", "pdf", "svg", "none"), default="png", help="their format (default png)")
    add(
        "--compile",
        choices=("auto", "quick", "optimised"),
        help="how hard to compile (default: as the job deserves)",
    )
