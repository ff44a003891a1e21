"""`stackjax sensitivity`."""

from argparse import Namespace

import stackjax
from stackjax.analysis.sensitivity import sensitivity
from stackjax.cli.console import claim_folder, draw, draws, notice, report, write_json
from stackjax.cli.inputs import announced_case, outcome_from, solver_options
from stackjax.cli.rankings import tie_lines
from stackjax.files.stored.spreadsheets import write_csv
from stackjax.model.game import has_rivals
from stackjax.numerics.inputs import whole_number

_MOST_BARS = 20


def run(args: Namespace) -> bool:
    top = whole_number("--top", args.top)
    case = announced_case(args)
    folder = claim_folder(
        args, ("summary.json", "agents.csv", "edges.csv"), ("elasticities", "agents", "edges")
    )
    outcome = outcome_from(args, args.outcome, case.game, case.leader_ids)
    result = sensitivity(case.game, outcome, **solver_options(args))
    ids = case.ids
    agents = [(ids[agent], slope) for agent, slope in result.top_agents(len(ids) if folder else top)]
    edges = [
        (ids[a], ids[b], slope) for a, b, slope in result.top_edges(len(result.edges) if folder else top)
    ]
    summary = {
        "outcome": outcome,
        "value": result.value,
        "converged": result.converged,
        "derivatives": result.derivatives,
        "elasticities": result.elasticities,
        "agents": [{"id": agent, "derivative": slope} for agent, slope in agents[:top]],
        "edges": [{"listener": a, "speaker": b, "effect": slope} for a, b, slope in edges[:top]],
    }
    lines = [
        f"{outcome} = {result.value:.6g}" + ("" if result.converged else " (NOT converged)"),
        f"{'parameter':<20}{'derivative':>14}{'elasticity':>14}",
        *(
            f"{name + (' (all)' if slope.ndim else ''):<20}"
            f"{slope.sum():>14.4g}{result.elasticities[name]:>14.4g}"
            for name, slope in result.derivatives.items()
        ),
        *(
            f"{'  aim of ' + name:<20}{slope:>14.4g}"
            for name, slope in zip(
                case.leader_ids, result.derivatives["aims"] if has_rivals(case.game) else (), strict=False
            )
        ),
        "agents, by the derivative in their initial opinion:",
        *(
            f"{slope:>12.4g}  {agent}{' (leader)' if agent in case.leader_ids else ''}"
            for agent, slope in agents[:top]
        ),
        *tie_lines(result.agents, top),
        "edges, by weight times derivative:",
        *(f"{slope:>12.4g}  {a} listens to {b}" for a, b, slope in edges[:top]),
        *tie_lines(result.edges, top),
    ]
    report(args, summary, lines)
    if folder:
        write_csv(folder / "agents.csv", ["id", "derivative"], agents)
        write_csv(folder / "edges.csv", ["listener", "speaker", "effect"], edges)
        write_json(folder / "summary.json", summary)
        notice(f"wrote the full rankings to {folder}")
    if draws(args):
        plots = stackjax.plots
        count = min(top, _MOST_BARS)
        draw(args, "elasticities", lambda ax: plots.elasticities(result, ax))
        draw(args, "agents", lambda ax: plots.top_agents(result, ax, ids=ids, count=count))
        draw(args, "edges", lambda ax: plots.top_edges(result, ax, ids=ids, count=count))
    return result.converged
