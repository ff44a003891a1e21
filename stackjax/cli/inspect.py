"""`stackjax inspect`."""

from argparse import Namespace

from stackjax.cli.console import report
from stackjax.cli.inputs import case_from, graph_from, refuse_flags
from stackjax.files.games.leaders import NoLeadersError, choose_leaders
from stackjax.files.tables.text import some


def run(args: Namespace) -> bool:
    if args.graph is None:
        raise ValueError("inspect needs a GRAPH")
    graph = graph_from(args)
    leaders = []
    needs = []
    if args.opinions is None:
        refuse_flags(args, ("column", "reduce", "words"), "needs --opinions")
    try:
        if args.opinions is not None:
            case = case_from(args, {"target": args.target}, graph)
        elif args.leaders is not None:
            leaders = [graph.ids[i] for i in choose_leaders(graph, None, args.target or 0.0, args.leaders)]
    except NoLeadersError as error:
        needs = [f"solving will need --target or --leaders, since {error}"]
        args.leaders = "none"
        if args.opinions is not None:
            case = case_from(args, {"target": args.target}, graph)
    if args.opinions is not None:
        graph = case.graph or graph
        leaders = case.leader_ids
        lines = [case.description]
    else:
        lines = [
            graph.describe(),
            *([f"leaders: {some(leaders)}"] if leaders else []),
            *(f"note: {note}" for note in graph.notes),
        ]
    lines += [f"note: {need}" for need in needs]
    if graph.attributes:
        lines.append(f"node attributes: {', '.join(graph.attributes)}")
    facts = {
        name: getattr(graph, name)
        for name in ("n_edges", "directed", "weighted", "repeats", "self_loops", "isolated")
    }
    facts |= {"notes": graph.notes + needs, "attributes": list(graph.attributes), "leaders": leaders}
    report(args, {"n_nodes": len(graph.ids), **facts}, lines)
    return True
