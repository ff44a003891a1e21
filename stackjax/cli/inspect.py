"""`stackjax inspect`."""

from argparse import Namespace

from stackjax.cli.console import report
from stackjax.cli.inputs import case_from, graph_from, refuse_flags
from stackjax.files.games.leaders import choose_leaders
from stackjax.files.tables.text import some


def run(args: Namespace) -> bool:
    if args.graph is None:
        raise ValueError("inspect needs a GRAPH")
    if args.opinions is not None:
        case = case_from(args, {"target": args.target})
        graph, leaders, lines = case.graph, case.leader_ids, [case.description]
        assert graph is not None
    else:
        refuse_flags(args, ("column", "reduce", "words"), "needs --opinions")
        graph = graph_from(args)
        leaders = (
            []
            if args.leaders is None
            else [graph.ids[i] for i in choose_leaders(graph, None, args.target, args.leaders)]
        )
        lines = [
            graph.describe(),
            *[f"leaders: {some(leaders)}"] * bool(leaders),
            *(f"note: {note}" for note in graph.notes),
        ]
    if graph.attributes:
        lines.append(f"node attributes: {', '.join(graph.attributes)}")
    facts = {
        name: getattr(graph, name)
        for name in ("n_edges", "directed", "weighted", "repeats", "self_loops", "isolated", "notes")
    }
    report(
        args,
        {"n_nodes": len(graph.ids), **facts, "attributes": list(graph.attributes), "leaders": leaders},
        lines,
    )
    return True
