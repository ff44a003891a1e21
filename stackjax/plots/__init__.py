"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from stackjax.plots.analysis import (
    elasticities,
    intervention,
    recruits,
    top_agents,
    top_edges,
    tuning_loss,
    tuning_parameters,
)
from stackjax.plots.comparisons import comparison, ranking, shares
from stackjax.plots.equilibria import gap
from stackjax.plots.fits import baselines, estimates, fitted_opinions, fitted_waves
from stackjax.plots.networks import network
from stackjax.plots.runs import camps, cost_to_go, leader_opinions, openness, opinions
from stackjax.plots.studies import heat_map, histogram, sweep
from stackjax.plots.tasks import scores
from stackjax.plots.trajectories import policies, trajectory

__all__ = [
    "baselines",
    "camps",
    "comparison",
    "cost_to_go",
    "elasticities",
    "estimates",
    "fitted_opinions",
    "fitted_waves",
    "gap",
    "heat_map",
    "histogram",
    "intervention",
    "leader_opinions",
    "network",
    "openness",
    "opinions",
    "policies",
    "ranking",
    "recruits",
    "scores",
    "shares",
    "sweep",
    "top_agents",
    "top_edges",
    "trajectory",
    "tuning_loss",
    "tuning_parameters",
]
