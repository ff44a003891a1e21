"""Every command's flags. This module imports nothing heavy, so that --help is instant."""

import argparse
import difflib
import itertools
import re
from pathlib import Path
from typing import Any

import stackjax
from stackjax.cli.config import with_config
from stackjax.cli.flags import (
    folder_flags,
    game_flags,
    input_flags,
    limit_flag,
    number_or_name,
    output_flags,
    reading_flags,
    world_flags,
)

OUTCOMES = (
    "leader_cost",
    "mean_final",
    "target_distance",
    "variance",
    "effort",
    "polarization",
    "edge_disagreement",
    "controversy",
)
_BASELINES = ("passive", "anticipating", "equilibrium")
FAMILY_FLAGS = {
    "agents": (str, "the number of followers in each game (default 96)"),
    "degree": (str, "the mean number of a follower's neighbours (default 4)"),
    "reach": (str, "the probability that a follower listens to a given leader (default 0.3)"),
    "blocks": (int, "the number of blocks (default 2)"),
    "mixing": (str, "the share of edges between blocks (default 0.1)"),
    "rewiring": (str, "the share of a small world's edges that are rewired (default 0.1)"),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation could not survive a new flag
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # -1e-3 and -1,0,1 are values too

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:  # type: ignore[override]
        """Each command refuses its own strays, since only it knows which flag is nearest."""
        found, strays = super().parse_known_args(args, namespace)
        flags = [flag for action in self._actions for flag in action.option_strings]
        for stray in (word.partition("=")[0] for word in strays if word.startswith("-")):
            typed = f"--{stray.lstrip('-').lower()}"
            near = [flag for flag in flags if flag.startswith(typed)] or difflib.get_close_matches(
                typed, flags, 1, 0.65
            )
            if near:
                self.error(f"unrecognized arguments: {stray}; did you mean {min(near, key=len)}?")
        return found, strays


def parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="stackjax", description="Steer opinion on a social network.")
    parser.add_argument("--version", action="version", version=f"stackjax {stackjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_flags in (
        ("solve", "solve one game: the paper's experiment, or your network", _solve),
        ("inspect", "report how a network and its opinions are read, without solving", _inspect),
        ("sensitivity", "rank the parameters, agents and ties by their effect on an outcome", _sensitivity),
        ("tune", "tune Q, R and epsilon by gradient", _tune),
        ("fit", "estimate the openness, or the game's costs, from waves of observed opinion", _fit),
        ("settle", "find the steady state of the opinions, and each agent's social power", _settle),
        ("intervene", "find the best change to ties or opinions, within a budget or a count", _intervene),
        ("recruit", "choose which followers to make leaders", _recruit),
        ("study", "run or resume a Monte-Carlo study", _study),
    ):
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        input_flags(command, takes_graph=name != "fit")
        add_flags(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
        reading_flags(command)
    summary = "score your policy on the named tasks, against passive leaders and the paper's leaders"
    _score(commands.add_parser("score", help=summary, description=f"{summary.capitalize()}."))
    summary = "check the answers on this device, and time each implementation of the solver"
    check = commands.add_parser("check", help=summary, description=f"{summary.capitalize()}.")
    check.add_argument(
        "--games", type=int, help="the number of games in each timed batch (default 512 on a CPU, else 8,192)"
    )
    check.add_argument(
        "--minutes",
        type=float,
        default=3,
        help="a time limit; checks that would end after it are skipped (default 3)",
    )
    check.add_argument("--json", action="store_true", help="print one JSON object")
    argv = _graph_before_compare(argv)
    args = parser.parse_args(argv)
    if args.command == "study" and args.graph and args.graph.suffix == ".toml":
        argv = [
            "study",
            "--config",
            str(args.graph),
            *(word for word in argv[1:] if Path(word) != args.graph),
        ]
        args = parser.parse_args(argv)
    args = with_config(parser, argv, args) if getattr(args, "config", None) else args
    args.horizon_given = getattr(args, "horizon", None) is not None
    if "horizon" in args and args.horizon is None and args.snapshots is None:
        args.horizon = 20
    return args


def _score(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("policy", metavar="FILE.py:NAME", help="a Python file, and the policy that it defines")
    add("--tasks", help="the tasks to play, like karate-v1,polls-v1 (default: the newest version of each)")
    add("--runs", type=int, default=256, help="the number of runs on each task (default 256)")
    add(
        "--float32",
        action="store_true",
        help="use single precision, which halves the memory and is faster on most GPUs",
    )
    add("--json", action="store_true", help="print one JSON object")
    folder_flags(command)


def _graph_before_compare(argv: list[str]) -> list[str]:
    """--compare takes any number of words, and GRAPH may follow the first of them."""
    if "--compare" not in argv:
        return argv
    place = argv.index("--compare") + 1
    words = list(itertools.takewhile(lambda word: not word.startswith("-"), argv[place:]))
    files = [
        word for word in words[1:] if ".py:" not in word and word not in _BASELINES and Path(word).exists()
    ]
    return [argv[0], *files, *(word for word in argv[1:] if word not in files)]


def _inspect(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--target",
        type=float,
        help="--leaders auto picks a leader on each side of this opinion (default 0)",
    )


def _solve(command: argparse.ArgumentParser) -> None:
    add = game_flags(command)
    add(
        "--leader-solver",
        choices=("auto", "condensed", "matrix_free", "riccati"),
        default="auto",
        help="how the leaders' best response is found; riccati is the paper's method (default auto)",
    )
    add(
        "--follower-solver",
        choices=("auto", "exact", "projected_gradient"),
        default="auto",
        help="how the followers' best response is found; projected_gradient is the paper's method (default "
        "auto)",
    )
    command.add_argument(
        "--anticipate",
        action="store_true",
        help="find the Stackelberg solution, in which the leaders foresee the followers' response",
    )
    command.add_argument(
        "--equilibria", action="store_true", help="list the steps that have several equilibria"
    )
    world_flags(command, sweeps=False)
    folder_flags(command)


def _sensitivity(command: argparse.ArgumentParser) -> None:
    game_flags(command)
    goal = command.add_mutually_exclusive_group()
    goal.add_argument(
        "--outcome",
        choices=OUTCOMES,
        help="what to differentiate (default leader_cost, unless there are rivals)",
    )
    goal.add_argument(
        "--camp", metavar="ID", help="with rival --aims, differentiate the cost of this leader's camp"
    )
    command.add_argument("--top", type=int, default=10, help="how many agents and edges to list (default 10)")
    folder_flags(command)


def _tune(command: argparse.ArgumentParser) -> None:
    game_flags(command)
    goal = command.add_mutually_exclusive_group()
    goal.add_argument(
        "--loss",
        choices=OUTCOMES,
        default="target_distance",
        help="what to minimise (default target_distance)",
    )
    goal.add_argument(
        "--camp", metavar="ID", help="with rival --aims, minimise the cost of this leader's camp"
    )
    goal.add_argument(
        "--observed",
        type=Path,
        metavar="FILE",
        help="minimise the misfit to a run that solve --out stored",
    )
    command.add_argument(
        "--params",
        help="the parameters to tune: any of Q, R, epsilon, a fixed openness, "
        "polarization_weight and disagreement_weight (default Q,R,epsilon)",
    )
    limit_flag(command)
    command.add_argument(
        "--games", type=int, help="tune over this many random games, and test the result on as many new ones"
    )
    _family(
        command,
        "These need --games. --leaders is then the number of leaders, and --opinions is uniform, "
        "leaning or polarised.",
    )
    command.add_argument(
        "--pull",
        type=float,
        default=0.0,
        help="fit an epsilon for each follower, with this much shrinkage towards a common value",
    )
    command.add_argument(
        "--steps", type=int, default=100, help="the most evaluations of the loss (default 100)"
    )
    folder_flags(command)


def _fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the waves").add_argument
    add(
        "observed",
        type=Path,
        metavar="WAVES",
        help="a table of opinions over time, with a column for each wave or a row for each answer",
    )
    hint = "a network file, or one for each wave (default: everyone in a group hears everyone else)"
    add("--ties", type=Path, nargs="+", metavar="FILE", help=hint)
    add(
        "--group",
        metavar="COLUMNS",
        help="the columns that split the people into separate groups, which share the parameters",
    )
    add(
        "--by",
        metavar="COLUMNS",
        help="fit separately for each value of these columns, such as an experiment's conditions",
    )
    add(
        "--cluster",
        metavar="COLUMNS",
        help="cluster the standard errors by these columns (default: by group)",
    )
    add("--covariates", metavar="COLUMNS", help="let the openness, or epsilon, depend on these columns")
    add("--log", action="store_true", help="fit the answers' logarithms")
    add(
        "--params",
        default="openness",
        help="what to estimate: openness (default), for the plain Friedkin-Johnsen model, or any of "
        "Q,R,epsilon",
    )
    add(
        "--first-wave",
        choices=("exact", "noisy"),
        default="noisy",
        help="whether the first wave has measurement error (noisy, the default) or is the truth (exact). "
        "Both are fitted, and this one is reported first",
    )
    add(
        "--shuffles",
        type=int,
        default=99,
        help="the number of permutations in the permutation test of the network (default 99)",
    )
    add(
        "--waves",
        metavar="COLUMNS",
        help="the waves in order, like pre,post. They are columns, or values of --time-column",
    )
    add(
        "--time-column",
        metavar="COLUMN",
        help="in a table with a row for each answer, the column of times, which may be words",
    )
    add(
        "--hold-out",
        type=int,
        metavar="WAVES",
        help="leave this many last waves out of the fit, and report how well they are predicted",
    )
    limit_flag(command)
    game_flags(command, openness=False)
    folder_flags(command)


def _settle(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    hint = (
        "the followers' openness: a number from 0 to 1, the name of a column, or degree (default), "
        "which is d / (1 + d) for weighted degree d"
    )
    add("--openness", type=number_or_name, default="degree", help=hint)
    add("--top", type=int, default=10, help="how many agents to list by social power (default 10)")
    add("--tol", type=float, help="the tolerance of the linear solve (default 1e-12)")
    add("--max-iter", type=int, help="the most iterations (default 20,000)")
    _inspect(command)
    folder_flags(command)
    command.epilog = "There are no leaders unless --leaders names some."


def _intervene(command: argparse.ArgumentParser) -> None:
    game_flags(command, openness=False)
    add = command.add_argument_group("the change").add_argument
    add(
        "--change",
        choices=("weights", "opinions", "leaders", "epsilon", "openness"),
        default="weights",
        help="what may change (default weights)",
    )
    add(
        "--budget",
        type=float,
        help="the largest size of the change, in --norm (default 1; none with --count)",
    )
    add("--count", type=int, help="the most values or edges to change; it needs --budget or --limit")
    add(
        "--new-ties",
        metavar="FILE|all",
        help="change no tie, but add some of the pairs in this edge list, with weights up to 1 or --limit",
    )
    add(
        "--norm",
        type=int,
        choices=(1, 2),
        default=1,
        help="1 for the sum of the absolute changes (default), or 2 for their Euclidean length",
    )
    add("--keep-degrees", action="store_true", help="keep each follower's sum of weights")
    add("--keep-total", action="store_true", help="keep the sum of all weights")
    add(
        "--loss",
        choices=OUTCOMES,
        help="what to minimise (default leader_cost, or polarization with --openness)",
    )
    add("--camp", metavar="ID", help="with rival --aims, minimise the cost of this leader's camp")
    add("--maximise", action="store_true", help="maximise the loss instead")
    add(
        "--openness",
        type=number_or_name,
        help="evaluate the loss on the steady state under this openness, as in settle",
    )
    add("--limit", type=float, nargs=2, metavar=("LOW", "HIGH"), help="bound the new values")
    add("--only", metavar="WHO", help="change only these agents, or their ties: ID,ID or ATTRIBUTE=VALUE")
    add("--symmetric", action="store_true", help="keep an undirected network undirected")
    add("--steps", type=int, default=500, help="the most evaluations of the loss (default 500)")
    add("--top", type=int, default=10, help="how many changes to list (default 10)")
    folder_flags(command)


def _recruit(command: argparse.ArgumentParser) -> None:
    game_flags(command)
    add = command.add_argument_group("the recruits").add_argument
    add("--count", type=int, default=1, help="how many to recruit (default 1)")
    add("--camp", metavar="ID", help="recruit for this leader's camp: the recruits take its aim and its R")
    add(
        "--loss",
        choices=OUTCOMES,
        help="what to minimise (default leader_cost, or with --camp that camp's cost)",
    )
    add("--only", metavar="WHO", help="choose among these: ID,ID or ATTRIBUTE=VALUE")
    add(
        "--shortlist",
        type=int,
        metavar="COUNT",
        help="try only this many of the most heard followers (default: all, unless that would take too long)",
    )
    folder_flags(command)


def _family(command: argparse.ArgumentParser, hint: str) -> None:
    add = command.add_argument_group("random networks", hint).add_argument
    add(
        "--network",
        metavar="FAMILY",
        help="paper (default), erdos_renyi, blocks, small_world or preferential",
    )
    for name, (kind, text) in FAMILY_FLAGS.items():
        add(f"--{name}", type=kind, help=text)


def _study(command: argparse.ArgumentParser) -> None:
    game_flags(
        command,
        str,
        "--target, --q, --r, --epsilon, --openness and the two weights also take a grid (0.1,1,10) or a "
        "range (uniform:0:1, log:0.01:1). --horizon, --lookahead and --objective take a grid.",
    )
    command.add_argument(
        "more",
        nargs="*",
        type=Path,
        metavar="GRAPH",
        help="more network files. A folder or a pattern such as '*.csv' works too",
    )
    hint = (
        "Without GRAPH, --leaders is the number of leaders, and --opinions is uniform, leaning or polarised. "
        "--reach, --mixing and --rewiring also take a grid or a range. --network, --agents, --degree "
        "and --leaders take a grid."
    )
    _family(command, hint)
    world_flags(command, sweeps=True)
    add = command.add_argument
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="a TOML file with these flags as keys. Flags on the command line override it",
    )
    add(
        "--games",
        type=int,
        help="how many games to solve in all (default 1000, or for several files, each file at each point "
        "of the grid)",
    )
    add(
        "--leader-r",
        action="append",
        metavar="LEADER=VALUES",
        help="one leader's R: a number, a grid or a range, like Left=0.1,1,10. Name the leader by its id, or "
        "with many networks by its index, counting from 0. May be repeated",
    )
    add(
        "--outcomes",
        metavar="NAMES",
        help="also record any of these: polarization, edge_disagreement, controversy",
    )
    add(
        "--trajectories",
        action="store_true",
        help="also record and draw the mean opinion, its spread, the leaders' opinions, the mean openness "
        "and the cost-to-go at every step",
    )
    add(
        "--equilibria",
        action="store_true",
        help="also count each game's equilibria, which takes some hundred times as long",
    )
    add("--smooth", action="store_true", help="smooth the heat maps by a two-way analysis of variance")
    output_flags(command)
    add(
        "--gradients",
        metavar="PARAMS",
        help="also differentiate each outcome in these parameters, like R,epsilon",
    )
    add("--out", type=Path, metavar="DIR", help="the study's folder (required); the same command resumes it")
    add("--csv", type=Path, metavar="FILE", help="also write a CSV file with a row for each game")
    add("--overwrite", action="store_true", help="replace the --csv file")
    add("--mix", action="store_true", help="resume even if the stored rows are not those that come out now")
    add("--chunk-size", type=int, help="the number of games in each stored file")
    add(
        "--width",
        type=int,
        help="the number of games that a device solves at a time (default: to suit it and its memory)",
    )
    add("--distributed", action="store_true", help="run as one of several jax.distributed processes")
    add(
        "--coordinator",
        metavar="HOST:PORT",
        help="the address of process 0, for a cluster without a scheduler. Needs --processes and "
        "--process-id",
    )
    add("--processes", type=int, metavar="COUNT", help="the number of processes")
    add("--process-id", type=int, metavar="INDEX", help="this process's index, counting from 0")
