"""Choosing which agents lead."""

import csv
from collections.abc import Mapping
from typing import Any

import numpy as np

from stackjax.files.graphs.graph import Graph
from stackjax.files.tables.table import as_id
from stackjax.files.tables.text import some


class NoLeadersError(ValueError):
    """A rule found nobody to lead. That stops a solve, but not a description."""


def choose_leaders(graph: Graph, opinions: np.ndarray | None, target: float, rule: Any) -> np.ndarray:
    """The leaders' indices, by "auto", "sources", "none", "attribute=value", {attribute: value} or ids."""
    if isinstance(rule, str) and rule == "none" and graph.index(rule) is None:
        return np.zeros(0, np.intp)
    if isinstance(rule, str) and rule == "auto":
        if opinions is None:
            raise NoLeadersError("--leaders auto needs --opinions")
        leaders = _most_heard(graph, opinions, target)
    elif isinstance(rule, str) and rule == "sources":
        leaders = np.flatnonzero(np.diff(graph.matrix.indptr) == 0).tolist()
        if not leaders:
            raise NoLeadersError(
                "no leaders: every agent listens to someone, so 'sources' finds none; name them, "
                "or use 'auto'"
            )
    else:
        leaders = named_agents(graph, rule)
    if not leaders:
        raise ValueError("no leaders: name at least one, or use 'auto', or 'none' for a game without")
    if len(leaders) == len(graph.ids):
        raise NoLeadersError(f"all {len(leaders):,} agents are leaders; leave at least one follower")
    return np.array(leaders)


def named_agents(graph: Graph, rule: Any) -> list[int]:
    if isinstance(rule, Mapping):
        return sorted({agent for name, value in rule.items() for agent in _by_attribute(graph, name, value)})
    if isinstance(rule, str) and graph.index(rule) is None:
        name, equals, value = rule.partition("=")
        if graph.attribute(name) is not None:
            return _by_attribute(graph, name, value if equals else True)
    return _by_id(graph, rule)


def _most_heard(graph: Graph, opinions: np.ndarray, target: float) -> list[int]:
    listeners = np.bincount(graph.matrix.indices, minlength=len(graph.ids)) - (graph.matrix.diagonal() != 0)
    sides = {"below": opinions < target, "above": opinions > target}
    for side, members in sides.items():
        if not members.any():
            raise NoLeadersError(
                f"no agent stands {side} the target {target:g}, so 'auto' finds no leader there: "
                f"opinions run from {opinions.min():g} to {opinions.max():g}; "
                "set --target between those, or name the leaders"
            )
    return [int(np.argmax(np.where(members, listeners, -1))) for members in sides.values()]


def _by_attribute(graph: Graph, name: str, wanted: Any) -> list[int]:
    if (attribute := graph.attribute(name)) is None:
        raise ValueError(
            f"there is no node attribute {name!r}; "
            f"the network has {some(list(graph.attributes), 10) or 'none'}"
        )
    accepted = ("true", "1", "yes") if wanted is True else (as_id(wanted).strip().casefold(),)
    leaders = [
        i
        for i, agent in enumerate(graph.ids)
        if agent in attribute and as_id(attribute[agent]).casefold() in accepted
    ]
    if not leaders:
        values = sorted(set(map(as_id, attribute.values())))
        raise NoLeadersError(f"no leaders: no agent has {name}={wanted}; its values are {some(values)}")
    return leaders


def _by_id(graph: Graph, rule: Any) -> list[int]:
    if isinstance(rule, str) and graph.index(rule) is None:
        rule = [name.strip() for name in next(csv.reader([rule], skipinitialspace=True), []) if name.strip()]
    names = [as_id(name) for name in (rule if np.iterable(rule) and not isinstance(rule, str) else [rule])]
    if unknown := [name for name in names if graph.index(name) is None]:
        raise ValueError(f"unknown leader id {some(unknown)}; the network's ids are {some(graph.ids)}")
    leaders = [index for name in names if (index := graph.index(name)) is not None]
    if len(set(leaders)) < len(leaders):
        raise ValueError(f"a leader is named twice in {some(names, 10)}")
    return leaders
