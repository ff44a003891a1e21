"""From flags to a game."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import stackjax  # its names load on first use, and the paper's game needs no reader, nor pandas
from stackjax.cli.arguments import FAMILY_FLAGS
from stackjax.cli.console import notice
from stackjax.files.games.cases import Case
from stackjax.model.random_games import SETTINGS, RandomGames, paper_game
from stackjax.model.notes import excluding_bounds, far_target

if TYPE_CHECKING:
    from stackjax.files.graphs.graph import Graph

_GRAPH_FLAGS = (
    "edges",
    "weight",
    "nodes",
    "variable",
    "encoding",
    "format",
    "columns",
    "header",
    "signed",
    "snapshots",
)
_OPINION_FLAGS = ("column", "id_column", "reduce", "words", "encoding", "leaders", "signed")
FILE_FLAGS = (
    *_GRAPH_FLAGS,
    "column",
    "id_column",
    "reduce",
    "words",
    "missing",
    "missing_ties",
    "missing_opinions",
)


def given(args: Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def refuse_flags(args: Namespace, names: Any, reason: str) -> None:
    if stray := given(args, names):
        raise ValueError(f"--{next(iter(stray)).replace('_', '-')} {reason}")


def game_parameters(args: Namespace) -> dict[str, Any]:
    names = ("horizon", "epsilon", "objective", "terminal", "target", "bracket", "lookahead")
    return given(args, names) | {
        "Q": args.q,
        "R": args.r,
        "leader_bounds": args.bounds and tuple(args.bounds),
    }


def aims_from(text: str, leader_ids: list[str] | None, target: Any) -> float | list[float]:
    """Leaders that are not named aim at the target."""
    pairs = [entry.rpartition("=") for entry in text.split(",")]
    try:
        aims = [float(number) for *_, number in pairs]
    except ValueError:
        raise ValueError(
            f"--aims {text} is not a number, a list like -1,1, or ids like Left=-1,Right=1"
        ) from None
    if not any(equals for _, equals, _ in pairs):
        if leader_ids is not None and len(aims) not in (1, len(leader_ids)):
            raise ValueError(f"--aims has {len(aims)} numbers, and there are {len(leader_ids)} leaders")
        return aims[0] if len(aims) == 1 else aims
    if leader_ids is None or not isinstance(target, float):
        raise ValueError("--aims by id needs one network, and one target; give a number for each leader")
    named = dict(zip((name.strip() for name, *_ in pairs), aims, strict=True))
    if len(named) < len(pairs) or named.keys() - set(leader_ids):
        raise ValueError(
            f"--aims {text} must name leaders by their ids, each at most once; "
            f"they are {', '.join(leader_ids[:12])}"
        )
    return [named.get(name, target) for name in leader_ids]


def solver_options(args: Namespace) -> dict[str, Any]:
    return given(args, ("method", "tol", "max_iter", "strategy"))


def parameter_name(text: str) -> str:
    """As the library spells it: the flags are --q and --r, and the parameters Q and R."""
    return {"q": "Q", "r": "R"}.get(text.strip(), text.strip())


def parameter_names(text: str) -> list[str]:
    return [parameter_name(name) for name in text.split(",") if name.strip()]


def limits_from(args: Namespace) -> dict[str, Any]:
    try:
        return {parameter_name(param): (float(low), float(high)) for param, low, high in args.limit}
    except ValueError as error:
        raise ValueError(f"--limit takes a parameter and two numbers: {error}") from None


def missing_codes(args: Namespace, where: str) -> str | None:
    """For "ties" or "opinions"."""
    return ",".join(given(args, ("missing", f"missing_{where}")).values()) or None


def graph_from(args: Namespace) -> "Graph":
    opinions_in_a_file = Path(args.opinions).is_file() if args.opinions else getattr(args, "observed", None)
    return stackjax.read_graph(
        args.graph,
        missing=missing_codes(args, "ties"),
        **given(args, _GRAPH_FLAGS + ("id_column",) * (not opinions_in_a_file)),
    )


def family_from(args: Namespace, settings: dict[str, Any]) -> RandomGames:
    refuse_flags(args, FILE_FLAGS, "needs a GRAPH to apply to")
    if args.leaders is not None and not args.leaders.isdecimal():
        raise ValueError(f"without a GRAPH, --leaders is their number; got {args.leaders!r}")
    args.leaders = args.leaders and int(args.leaders)
    args.opinions = "uniform" if args.opinions == "random" else args.opinions
    others = ("network", "leaders", "opinions", *(FAMILY_FLAGS.keys() - SETTINGS.keys()))
    try:
        sizes: dict[str, Any] = {name: int(text) for name, text in given(args, ("agents", "degree")).items()}
    except ValueError as error:
        raise ValueError(f"--agents and --degree each take one whole number here ({error})") from None
    family = RandomGames(**given(args, others) | sizes | settings)
    note_size(args, family.agents, family.leaders, args.horizon)
    return family


def note_size(args: Namespace, followers: int, leaders: int, horizon: Any) -> None:
    """For the message, should memory run out."""
    args.size_of_game = f"one game of {followers:,} followers, {leaders:,} leaders and {horizon} steps"


def case_from(args: Namespace, parameters: dict[str, Any], graph: "Graph | None" = None) -> Case:
    case = _case_from(args, parameters, graph)
    if getattr(args, "aims", None) and args.command != "study":
        aims = aims_from(args.aims, case.leader_ids, args.target)
        case = dataclasses.replace(case, game=case.game.replace(aims=aims))
    note_size(args, case.game.n_regular, case.game.n_leaders, case.game.horizon)
    return case


def _case_from(args: Namespace, parameters: dict[str, Any], graph: "Graph | None") -> Case:
    if args.graph is None:
        refuse_flags(args, (*FILE_FLAGS, "opinions", "leaders"), "needs a GRAPH to apply to")
        game = paper_game(args.seed).replace(**parameters)
        ids = [str(number + 1) for number in range(game.n_regular + game.n_leaders)]
        followers, leaders = ids[: game.n_regular], ids[game.n_regular :]
        lines = [f"the paper's experiment, on the random network of seed {args.seed}"]
        lines += [f"note: {note}" for note in (far_target(game), excluding_bounds(game, leaders)) if note]
        return Case(game, followers, leaders, "\n".join(lines))
    graph = graph or graph_from(args)
    if args.opinions is None:
        attributes = f"a node attribute ({', '.join(graph.attributes)}), " if graph.attributes else ""
        raise ValueError(f"{args.graph} needs --opinions: a table, {attributes}or random")
    return stackjax.load_game(
        graph,
        args.opinions,
        seed=args.seed,
        missing=missing_codes(args, "opinions"),
        **given(args, _OPINION_FLAGS),
        **parameters,
    )


def announced_case(args: Namespace) -> Case:
    case = case_from(args, game_parameters(args))
    notice(case.description)
    return case


def steady_case(args: Namespace, parameters: dict[str, Any]) -> tuple[Case, Any]:
    """A game for its steady state, which needs no leaders, and the openness that was asked for."""
    if args.graph is not None and args.leaders is None:
        args.leaders = "none"
    in_column = isinstance(args.openness, str) and args.openness != "degree"
    if in_column and args.graph is None:
        raise ValueError(f"--openness is a number from 0 to 1, degree, or a column; got {args.openness!r}")
    case = case_from(args, parameters)
    notice(case.description)
    return case, case.follower_values(args.openness) if in_column else args.openness


def agents_named(case: Case, who: str) -> list[int]:
    """The places, followers first, of the agents that --only names."""
    place = {name: i for i, name in enumerate(case.ids)}
    names = who.split(",")
    if case.graph is not None:
        from stackjax.files.games.leaders import named_agents

        names = [case.graph.ids[i] for i in named_agents(case.graph, who)]
    if unknown := [name for name in names if name not in place]:
        raise ValueError(f"--only names {unknown[0]!r}, who is no agent")
    return [place[name] for name in names]
