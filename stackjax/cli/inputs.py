"""From flags to a game."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import stackjax  # its names load on first use, and the paper's game needs no reader, nor pandas
from stackjax.cli.console import notice
from stackjax.files.cases import Case
from stackjax.model.families import paper_game

if TYPE_CHECKING:
    from stackjax.files.graph import Graph

_GRAPH_FLAGS = ("edges", "weight", "nodes", "variable", "encoding")
_OPINION_FLAGS = ("column", "reduce", "words", "encoding", "leaders")
FILE_FLAGS = (*_GRAPH_FLAGS, "column", "reduce", "words")


def given(args: Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def refuse_flags(args: Namespace, names: Any, reason: str) -> None:
    if stray := given(args, names):
        raise ValueError(f"--{next(iter(stray))} {reason}")


def game_parameters(args: Namespace) -> dict[str, Any]:
    names = ("horizon", "epsilon", "objective", "terminal", "target", "bracket")
    return given(args, names) | {
        "Q": args.q,
        "R": args.r,
        "leader_bounds": args.bounds and tuple(args.bounds),
    }


def solver_options(args: Namespace) -> dict[str, Any]:
    return given(args, ("method", "tol", "max_iter"))


def parameter_name(text: str) -> str:
    """As the library spells it: the flags are --q and --r, and the parameters Q and R."""
    return {"q": "Q", "r": "R"}.get(text.strip(), text.strip())


def parameter_names(text: str) -> list[str]:
    return [parameter_name(name) for name in text.split(",") if name.strip()]


def graph_from(args: Namespace) -> "Graph":
    return stackjax.read_graph(args.graph, **given(args, _GRAPH_FLAGS))


def case_from(args: Namespace, parameters: dict[str, Any]) -> Case:
    if args.graph is None:
        refuse_flags(args, (*FILE_FLAGS, "opinions", "leaders"), "needs a GRAPH to apply to")
        game = paper_game(args.seed).replace(**parameters)
        ids = [str(number + 1) for number in range(game.n_regular + game.n_leaders)]
        return Case(
            game,
            ids[: game.n_regular],
            ids[game.n_regular :],
            f"the paper's experiment, on the random network of seed {args.seed}",
        )
    graph = graph_from(args)
    if args.opinions is None:
        attributes = f"a node attribute ({', '.join(graph.attributes)}), " if graph.attributes else ""
        raise ValueError(f"{args.graph} needs --opinions: a table, {attributes}or random")
    return stackjax.load_game(
        graph, args.opinions, seed=args.seed, **given(args, _OPINION_FLAGS), **parameters
    )


def announced_case(args: Namespace) -> Case:
    case = case_from(args, game_parameters(args))
    notice(case.description)
    return case
