"""From flags to a game."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import stackjax  # its names load on first use, and the paper's game needs no reader, nor pandas
from stackjax.analysis.outcomes import camp_cost_name, camps_in, no_shared_cost
from stackjax.cli.arguments import FAMILY_FLAGS
from stackjax.cli.console import notice
from stackjax.files.games.cases import Case
from stackjax.model.game import FIELDS, Game
from stackjax.model.notes import excluding_bounds
from stackjax.model.random_games import SETTINGS, RandomGames, paper_game

if TYPE_CHECKING:
    from stackjax.files.graphs.graph import Graph

USUAL_R = 1.0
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
    """The fields of a game that have a flag of their name, but for `leader_parameters`."""
    others = ("network", "aims")  # --network names a family
    flagged = [name for name in FIELDS if hasattr(args, name) and name not in others]
    bounds = args.bounds and tuple(args.bounds)
    price = {} if lists_prices(args) else {"R": args.r}
    return given(args, flagged) | {"Q": args.q} | price | {"leader_bounds": bounds}


def lists_prices(args: Namespace) -> bool:
    """Whether --r has a value for each leader. In a study, commas alone make a grid."""
    text = getattr(args, "r", None)
    return isinstance(text, str) and (args.command != "study" or "/" in text or "=" in text)


def leader_parameters(args: Namespace, leader_ids: list[str] | None) -> dict[str, Any]:
    """The fields that can name leaders, and so come after the network is read."""
    found = {}
    if getattr(args, "aims", None):
        found["aims"] = for_each_leader("--aims", args.aims, leader_ids, args.target or 0.0)
    if lists_prices(args):
        found["R"] = for_each_leader("--r", args.r, leader_ids, USUAL_R)
    return found


def for_each_leader(
    flag: str, text: str, leader_ids: list[str] | None, otherwise: Any
) -> float | list[float]:
    """A flag's value for each leader. Those that it does not name get `otherwise`."""
    pairs = [entry.rpartition("=") for entry in text.split(",")]
    try:
        values = [float(number) for *_, number in pairs]
    except ValueError:
        example = (
            "-1,1, or ids like Left=-1,Right=1" if flag == "--aims" else "1,2, or ids like Left=1,Right=2"
        )
        raise ValueError(f"{flag} {text} is not a number, a list like {example}") from None
    if not any(equals for _, equals, _ in pairs):
        if leader_ids is not None and len(values) not in (1, len(leader_ids)):
            raise ValueError(f"{flag} has {len(values)} numbers, and there are {len(leader_ids)} leaders")
        return values[0] if len(values) == 1 else values
    if leader_ids is None or not isinstance(otherwise, float):
        raise ValueError(f"{flag} by id needs one network, and one target; give a number for each leader")
    named = dict(zip((name.strip() for name, *_ in pairs), values, strict=True))
    if len(named) < len(pairs) or named.keys() - set(leader_ids):
        raise ValueError(
            f"{flag} {text} must name leaders by their ids, each at most once; "
            f"they are {', '.join(leader_ids[:12])}"
        )
    return [named.get(name, otherwise) for name in leader_ids]


def leader_named(flag: str, name: str, leader_ids: list[str]) -> int:
    if name.strip() not in leader_ids:
        raise ValueError(
            f"{flag} names {name!r}, who is not a leader; the leaders are {', '.join(leader_ids[:12])}"
        )
    return leader_ids.index(name.strip())


def outcome_from(args: Namespace, named: str | None, game: Game, leader_ids: list[str]) -> str:
    """The cost of the camp that --camp names; or else the outcome that is named, or the leaders' cost."""
    if args.camp is not None:
        return camp_cost_name(leader_named("--camp", args.camp, leader_ids))
    if named is None:
        refuse_rivals(game, leader_ids, "--outcome" if args.command == "sensitivity" else "--loss")
    return named or "leader_cost"


def refuse_rivals(game: Game, leader_ids: list[str], flag: str) -> None:
    if camps := camps_in(game):
        choices = (f"--camp {leader_ids[leader]} (aim {aim:g})" for leader, aim in camps.items())
        raise no_shared_cost(choices, f"{flag} leader_cost")


def solver_options(args: Namespace) -> dict[str, Any]:
    return given(args, ("method", "tol", "max_iter", "strategy"))


def parameter_name(text: str) -> str:
    """A parameter's name as the library spells it, which is Q for the flag --q and R for --r."""
    return {"q": "Q", "r": "R"}.get(text.strip(), text.strip().replace("-", "_"))


def parameter_names(text: str) -> list[str]:
    return [parameter_name(name) for name in text.split(",") if name.strip()]


def limits_from(args: Namespace) -> dict[str, Any]:
    try:
        return {parameter_name(param): (float(low), float(high)) for param, low, high in args.limit}
    except ValueError as error:
        raise ValueError(f"--limit takes a parameter and two numbers: {error}") from None


def missing_codes(args: Namespace, where: str) -> str | None:
    """The codes that mark a missing answer among the "ties" or the "opinions"."""
    return ",".join(given(args, ("missing", f"missing_{where}")).values()) or None


def graph_from(args: Namespace) -> "Graph":
    opinions_in_a_file = Path(args.opinions).is_file() if args.opinions else getattr(args, "observed", None)
    return stackjax.read_graph(
        args.graph,
        missing=missing_codes(args, "ties"),
        **given(args, _GRAPH_FLAGS + (("id_column",) if not opinions_in_a_file else ())),
    )


def family_from(args: Namespace, settings: dict[str, Any]) -> RandomGames:
    refuse_flags(args, FILE_FLAGS, "needs a GRAPH to apply to")
    if args.leaders is not None and not args.leaders.isdecimal():
        raise ValueError(f"without a GRAPH, --leaders is the number of leaders; got {args.leaders!r}")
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
    """Record the game's size, for the message if memory runs out."""
    args.size_of_game = f"one game of {followers:,} followers, {leaders:,} leaders and {horizon} steps"


def case_from(args: Namespace, parameters: dict[str, Any], graph: "Graph | None" = None) -> Case:
    case = _case_from(args, parameters, graph)
    if args.command != "study" and (own := leader_parameters(args, case.leader_ids)):
        case = dataclasses.replace(case, game=case.game.replace(**own))
    note_size(args, case.game.n_regular, case.game.n_leaders, case.game.horizon)
    return case


def _case_from(args: Namespace, parameters: dict[str, Any], graph: "Graph | None") -> Case:
    if args.graph is None:
        refuse_flags(args, (*FILE_FLAGS, "opinions", "leaders"), "needs a GRAPH to apply to")
        game = paper_game(args.seed).replace(**parameters)
        ids = [str(number + 1) for number in range(game.n_regular + game.n_leaders)]
        followers = ids[: game.n_regular]
        leaders = ids[game.n_regular :]
        lines = [f"the paper's experiment, on the random network of seed {args.seed}"]
        lines += [f"note: {note}"] if (note := excluding_bounds(game, leaders)) else []
        return Case(game=game, follower_ids=followers, leader_ids=leaders, description="\n".join(lines))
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
    case = case_from(args, {name: value for name, value in parameters.items() if name != "openness"})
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
        raise ValueError(f"--only names {unknown[0]!r}, who is not in the network")
    return [place[name] for name in names]
