"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from stackjax.plots.analysis import elasticities, top_agents, top_edges, tuning_loss, tuning_parameters
from stackjax.plots.runs import cost_to_go, leader_opinions, openness, opinions
from stackjax.plots.studies import heat_map, histogram, sweep

__all__ = [
    "cost_to_go",
    "elasticities",
    "heat_map",
    "histogram",
    "leader_opinions",
    "openness",
    "opinions",
    "sweep",
    "top_agents",
    "top_edges",
    "tuning_loss",
    "tuning_parameters",
]
