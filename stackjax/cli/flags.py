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
    add(
        "--opinions",
        metavar="SOURCE",
        help="the initial opinions: a file, a node attribute, or random, leaning or polarised",
    )
    add(
        "--leaders",
        metavar="WHO",
        help="the leaders: ID,ID or ATTRIBUTE=VALUE; auto (default), the most heard agent on each side of "
        "the target; sources, all who listen to nobody; or none",
    )
    add("--seed", type=int, default=0, help="the random seed (default 0)")


def reading_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "reading files", "stackjax inspect shows how a file is read."
    ).add_argument
    add(
        "--edges",
        choices=("undirected", "listens", "influences"),
        help="a row 'a b' joins the two, or means that a listens to b, or that a influences b (default: "
        "what the file says, else undirected)",
    )
    add("--format", choices=FORMATS, help="the network file's format (default: recognised from its content)")
    add(
        "--columns",
        metavar="ROLES",
        help="the roles of an edge list's columns, like time,source,target or source=u,target=v",
    )
    add(
        "--header", type=yes_or_no, metavar="yes|no", help="whether the network's first row names its columns"
    )
    add(
        "--signed",
        action="store_const",
        const=True,
        help="allow negative weights, which reverse the speaker's opinion",
    )
    add(
        "--snapshots",
        nargs="?",
        type=int,
        const=True,
        metavar="COUNT",
        help="make a time-varying network, by cutting the edges' times into COUNT steps (without COUNT, "
        "one for each distinct time)",
    )
    add(
        "--missing",
        metavar="CODES",
        help="the codes that mark a missing answer in a matrix or a column, like 9 or -99,99; or none",
    )
    add("--missing-ties", metavar="CODES", help="the same, for the network alone")
    add("--missing-opinions", metavar="CODES", help="the same, for the opinions alone")
    add("--weight", metavar="COLUMN", help="the column or edge attribute of weights, or none")
    add("--nodes", type=Path, metavar="FILE", help="a node table, such as Gephi's, that supplies attributes")
    add(
        "--variable",
        metavar="NAME",
        help="which to read, if the file has several matrices, relations, sheets or members",
    )
    add("--column", help="the column of opinions, by name or counting from 1")
    add("--id-column", metavar="COLUMN", help="the column of ids beside the opinions, or in the node table")
    add(
        "--reduce",
        choices=("mean", "first", "last"),
        help="which opinion to take, for a node with several rows (default mean) or several waves",
    )
    add("--words", metavar="MAP", help="numbers for opinions given as words, like l=-1,n=0,c=1")
    add("--encoding", help="the encoding of text that is not UTF-8 and has no byte-order mark, like cp1252")


def game_flags(
    command: argparse.ArgumentParser, number: Any = float, hint: str | None = None, openness: bool = True
) -> Any:
    add = command.add_argument_group("the game", hint).add_argument
    add(
        "--target",
        type=number,
        help="the opinion that the followers want, and the leaders too (default 0, if that is among the "
        "opinions)",
    )
    add(
        "--aims",
        help="what the leaders want in place of the target: one number, one for each leader (-1,1), or by id "
        "(Left=-1,Right=1; any other keeps the target)"
        + (". In a grid, / separates the rows, like 0,1/-1,1" if number is not float else ""),
    )
    whole = int if number is float else str
    add("--horizon", type=whole, help="the number of steps (default 20, or the number of snapshots)")
    add(
        "--lookahead",
        type=whole,
        metavar="MOVES",
        help="a receding horizon: the leaders plan this many moves at every step (default: to the end of "
        "the game)",
    )
    add(
        "--q",
        "--Q",
        type=number,
        default="0.1",
        help="the leaders' weight on the followers' distance from the target (default 0.1)",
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
            else ". In a grid with an R for each leader, / separates the rows, like 0.1,10/10,0.1"
        ),
    )
    add(
        "--epsilon",
        type=number_or_name if number is float else number,
        default="1",
        help="the followers' weight on their own openness (default 1), or a column with a value for each",
    )
    if openness:
        add(
            "--openness",
            type=number_or_name if number is float else number,
            help="fix the followers' openness, as in the plain Friedkin-Johnsen model: a number from 0 to 1, "
            "a column that gives each its own, or degree, for d / (1 + d) (default: they choose it)",
        )
    add(
        "--polarization-weight",
        type=number,
        metavar="P",
        help="the leaders' weight on the followers' polarization (default 0)",
    )
    add(
        "--disagreement-weight",
        type=number,
        metavar="D",
        help="the leaders' weight on disagreement over the followers' ties (default 0)",
    )
    add("--terminal", type=float, default=0.0, help="the leaders' weight on the final opinions (default 0)")
    add(
        "--objective",
        choices=("collective", "individual") if number is float else None,
        default="collective",
        help="whether the followers want their mean opinion at the target (collective, the default), or "
        "each its own (individual)",
    )
    add("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="limits on the leaders' opinions")
    add("--bracket", action="store_true", help="keep each leader on its own side of the target")
    add = command.add_argument_group("the solver").add_argument
    add(
        "--method",
        choices=("auto", "alternating"),
        default="auto",
        help="how the equilibrium is found; alternating is the paper's method, and can cycle (default auto)",
    )
    add("--tol", type=float, help="the equilibrium's tolerance (default 1e-10)")
    add(
        "--max-iter",
        type=int,
        help="the most iterations of a search at one step (default 2,000, or 500 when alternating)",
    )
    add(
        "--strategy",
        choices=("auto", "fused", "jax"),
        help="the implementation: the fused C++ kernel, or JAX "
        "(default: the kernel on a CPU, if it takes the game)",
    )
    add(
        "--float32",
        action="store_true",
        help="use single precision, which halves the memory and is faster on most GPUs. The default --tol "
        "becomes 1e-5",
    )
    return add


def world_flags(command: argparse.ArgumentParser, sweeps: bool) -> None:
    hint = "Noise, changing ties and partial observation. The paper's leaders plan as if there were none." + (
        " Each number also takes a grid or a range." if sweeps else ""
    )
    add = command.add_argument_group("the world", hint).add_argument
    number = str if sweeps else float
    add("--noise", type=number, help="the standard deviation of noise on each next opinion")
    add(
        "--contacts",
        type=str if sweeps else int,
        help="at each step, each follower hears only this many random neighbours",
    )
    add(
        "--confidence",
        type=number,
        help="bounded confidence: a follower hears only opinions within this distance of its own",
    )
    add(
        "--model-error",
        type=number,
        help="give every policy a wrong model, in which each weight is multiplied by exp(MODEL_ERROR * z), "
        "for a standard normal z",
    )
    whole = str if sweeps else int
    add(
        "--polled",
        type=whole,
        help="at each step, the leaders poll this many random followers (default: all)",
    )
    add("--poll-noise", type=number, help="the standard deviation of noise on each answer to a poll")
    add("--delay", type=whole, help="the number of steps that an answer takes to reach the leaders")
    command.add_argument(
        "--compare",
        nargs="*",
        metavar="LEADERS",
        help="also play under other leaders: passive, anticipating, or your policy FILE.py:NAME (with no "
        "value, the first two)",
    )


def limit_flag(command: argparse.ArgumentParser) -> None:
    hint = "bound a parameter; may be repeated"
    command.add_argument(
        "--limit", action="append", nargs=3, default=[], metavar=("PARAM", "LOW", "HIGH"), help=hint
    )


def folder_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=Path, metavar="DIR", help="write tables and figures here")
    command.add_argument("--overwrite", action="store_true", help="replace results that are already there")
    output_flags(command)


def output_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--figures",
        choices=("png", "pdf", "svg", "none"),
        default="png",
        help="the format of the figures (default png)",
    )
