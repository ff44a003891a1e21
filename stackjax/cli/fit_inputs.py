"""From the flags of `stackjax fit` to groups of people, each with its game and its waves."""

import dataclasses
from argparse import Namespace
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from stackjax.cli.console import notice
from stackjax.cli.inputs import case_from, game_parameters, given, graph_from, missing_codes
from stackjax.files.games.cases import Case
from stackjax.files.games.waves import Waves, read_waves
from stackjax.files.graphs.graph import Graph
from stackjax.files.graphs.node_tables import read_node_table
from stackjax.files.tables.accounts import without_total_rows
from stackjax.files.tables.dialect import is_number
from stackjax.files.tables.names import IDS
from stackjax.files.tables.table import Table, as_codes
from stackjax.files.tables.text import composed, note_on_near_duplicates, some

_MOST_TIES = 20_000_000  # that are written out for a group in which all hear all


class Group(NamedTuple):
    name: str
    by: str
    cluster: str
    case: Case
    waves: np.ndarray  # followers, then leaders
    covariates: dict[str, np.ndarray]


def _names(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def groups_from(args: Namespace, plain: bool) -> list[Group]:
    keys = [*_names(args.by), *_names(args.group)]
    traits = _names(args.covariates)
    named = list(dict.fromkeys([*keys, *_names(args.cluster), *traits]))
    found = _read(args, named, keys)
    graph = found.graph
    values = _logged(found) if args.log else found.values
    args.leaders = "none" if plain and args.leaders is None else args.leaders
    _refuse_missing_values(found.table, named, as_codes(missing_codes(args, "opinions")))
    labels = {flag: _labels(found, _names(getattr(args, flag))) for flag in ("by", "group", "cluster")}
    members = pd.DataFrame(labels).groupby(["by", "group"], sort=False).indices
    for name in named:
        graph.notes.extend(
            note_on_near_duplicates(
                dict.fromkeys(found.table.texts(found.table.choose(name))), f"values of {name}"
            )
        )
    numbers = {name: _by_person(found, name, _covariate(found.table, name)) for name in traits}
    spans = _own_waves(args, values, members, graph)
    if not (args.horizon_given or args.snapshots):
        args.horizon = max(max(len(values[span]) for span in spans.values()) - 1, 1)
    if args.ties:
        _refuse_ties_across(graph, labels["by"] + "\n" + labels["group"])
    groups = []
    for (by, name), people in members.items():
        own_values = values[spans[by, name]]
        if len(clusters := set(labels["cluster"][people])) > 1:
            raise ValueError(
                f"--cluster needs one {args.cluster} in each group, "
                f"and {f'{args.group} {name}' if name else 'the only one'} has {len(clusters)}"
            )
        try:
            case = _case(args, _among(graph, people, bool(args.ties)), own_values[:, people])
        except ValueError as error:
            raise ValueError(
                (f"in the group {name or by}, " if len(members) > 1 else "") + str(error)
            ) from None
        place = dict(zip((graph.ids[i] for i in people), people, strict=True))
        order = [place.get(agent, -1) for agent in case.ids]  # --opinions may add some who have no waves
        own = {
            trait: np.r_[column, np.nan][order[: case.game.n_regular]] for trait, column in numbers.items()
        }
        groups.append(
            Group(
                name=name,
                by=by,
                cluster=clusters.pop(),
                case=case,
                waves=np.c_[own_values, np.full(len(own_values), np.nan)][:, order],
                covariates=own,
            )
        )
    if args.ties and len(groups) == 1:
        origin = f": the first wave of {args.observed};"
        notice(groups[0].case.description.replace(": the opinions;", origin, 1))
    else:
        hearing = graph.describe() if args.ties else "there are no --ties, so all in a group hear each other"
        notes = "".join(f"\nnote: {note}" for note in graph.notes)
        notice(f"{len(graph.ids):,} people in {len(groups):,} groups; {hearing}{notes}")
    return groups


def _covariate(table: Table, name: str) -> np.ndarray:
    """A column of words is a category. One that has any number must be all numbers."""
    column = table.choose(name)
    texts = table.texts(column)
    return table.numbers(column) if any(map(is_number, set(texts))) else texts.astype(object)


def _own_waves(
    args: Namespace, values: np.ndarray, members: dict[Any, np.ndarray], graph: Graph
) -> dict[Any, slice]:
    """The waves of each group. Where answers have times, a group begins at the first at which it answered."""
    spans = dict.fromkeys(members, slice(None))
    if args.time_column is None:
        return spans
    late = []
    interrupted = []
    for key, people in members.items():
        if not len(answered := np.flatnonzero(~np.isnan(values[:, people]).all(1))):
            continue
        name = ", ".join(filter(None, key))
        first = 0 if graph.snapshots else answered[0]  # ties that change are tied to the common waves
        spans[key] = slice(first, answered[-1] + 1)
        late += [name] if first else []
        interrupted += [name] if len(answered) <= answered[-1] - first else []
    if late:
        graph.notes.append(
            f"these groups begin at a later time, which is taken as their first wave: {some(late)}"
        )
    if interrupted:
        notice(
            f"warning: nobody in {some(interrupted)} answered at some times before their last, and each of "
            "those counts as a step. If groups met on different days, number each group's own waves in "
            "--time-column"
        )
    return spans


def _read(args: Namespace, aside: list[str], keys: list[str]) -> Waves:
    # With --opinions, the flags that pick columns are for that table.
    own = (
        "waves",
        "time_column",
        "words",
        "encoding",
        *(("column", "id_column") if args.opinions is None else ()),
    )
    reading = given(args, own)
    reading.update(missing=missing_codes(args, "opinions"), aside=aside, welcome=True)
    if not args.ties:
        nobody = _untied([])
        table = read_node_table(args.observed, args.encoding, nobody)
        table = _with_people(table, reading.get("id_column"), keys, args.time_column, nobody.notes)
        graph = dataclasses.replace(_untied(list(dict.fromkeys(table.columns[-1]))), notes=nobody.notes)
        reading.update(id_column=len(table.columns), aside=aside + _id_names(table, args))
        return read_waves(graph, table, **reading)
    graphs = [graph_from(Namespace(**vars(args) | {"graph": path})) for path in args.ties]
    found = read_waves(graphs[0] if len(graphs) == 1 else _over_time(graphs), args.observed, **reading)
    if len(graphs) not in (1, len(found.values) - 1, len(found.values)):
        raise ValueError(
            f"--ties has {len(graphs)} files for {len(found.values)} waves; give one, or one for each wave"
        )
    if len(graphs) == len(found.values):
        found.graph.notes.append(
            f"{args.ties[-1]} is not used: each wave follows from the ties of the one before"
        )
        return found._replace(graph=dataclasses.replace(found.graph, snapshots=found.graph.snapshots[:-1]))
    return found


def _untied(ids: list[str]) -> Graph:
    return Graph(
        ids=ids,
        matrix=scipy.sparse.csr_array((len(ids),) * 2),
        directed=False,
        weighted=False,
        repeats=0,
        attributes={},
        notes=[],
    )


def _id_column(table: Table, named: Any) -> int | None:
    return table.find(IDS) if named is None else None if named == "none" else table.choose(named)


def _id_names(table: Table, args: Namespace) -> list[Any]:
    column = _id_column(table, args.id_column)
    return [] if column is None else [column + 1]


def _with_people(table: Table, id_column: Any, keys: list[str], time_column: Any, notes: list[str]) -> Table:
    """Add a last column that identifies each person, since ids may repeat from group to group."""
    if (column := _id_column(table, id_column)) is None and time_column is not None:
        raise ValueError(
            f"{table.name} has a row for each answer, so name the column of people with --id-column"
        )
    for labelled in [*map(table.choose, keys), *([] if column is None else [column])]:
        repeated = {label for label, count in Counter(table.texts(labelled)).items() if count > 1}
        table = without_total_rows(table, labelled, repeated.__contains__, notes)
        table = table.rewritten(labelled, composed)  # an accent can be stored in two ways
        if (is_broken := np.array(["\n" in text for text in table.texts(labelled)])).any():
            cause = "a label runs over two lines, or a quote is not closed,"
            raise table.error(int(is_broken.argmax()), f"{cause} in {table.title(labelled)}")
    if column is not None:
        if (is_blank := table.texts(column) == "").any():
            raise table.error(is_blank.argmax(), "the id is blank; fill it in, or leave that row out")
        notes += note_on_near_duplicates(dict.fromkeys(table.texts(column)), "ids")
    _refuse_missing_values(table, keys, ())
    own = (
        np.array([f"line {line}" for line in table.lines], object) if column is None else table.texts(column)
    )
    people = np.array(
        [
            " / ".join(parts)
            for parts in zip(*(table.texts(table.choose(key)) for key in keys), own, strict=True)
        ],
        object,
    )
    return dataclasses.replace(
        table, header=table.header and [*table.header, "(person)"], columns=[*table.columns, people]
    )


def _over_time(graphs: list[Graph]) -> Graph:
    place = {name: i for i, name in enumerate(dict.fromkeys(name for graph in graphs for name in graph.ids))}

    def aligned(graph: Graph) -> scipy.sparse.csr_array:
        entries = graph.matrix.tocoo()
        new = np.array([place[name] for name in graph.ids])
        return scipy.sparse.csr_array((entries.data, (new[entries.row], new[entries.col])), (len(place),) * 2)

    steps = tuple(map(aligned, graphs))
    joined: dict[str, Any] = {
        "directed": any(graph.directed for graph in graphs),
        "notes": [n for graph in graphs for n in graph.notes],
    }
    return dataclasses.replace(
        graphs[0], ids=list(place), matrix=sum(map(abs, steps)), snapshots=steps, **joined
    )


def _logged(found: Waves) -> np.ndarray:
    if count := np.count_nonzero(found.values <= 0):
        found.graph.notes.append(f"--log treats the answers that are not positive as missing: {count:,}")
    return np.log(np.where(found.values > 0, found.values, np.nan))


def _by_person(found: Waves, name: str, cells: np.ndarray) -> np.ndarray:
    rows = pd.Series(cells).groupby(found.agents)
    if len(lacking := np.setdiff1d(np.arange(len(found.graph.ids)), found.agents)):
        raise ValueError(
            f"{found.graph.ids[lacking[0]]!r} has no row in {found.table.name}, and so no {name}"
        )
    if (several := rows.nunique() > 1).any():
        raise ValueError(
            f"{found.graph.ids[several.idxmax()]!r} has more than one {name} in {found.table.name}"
        )
    return rows.first().to_numpy(cells.dtype)


def _refuse_missing_values(table: Table, names: list[str], codes: tuple[str, ...]) -> None:
    for name in names:
        if (missing_values := table.missing_values(table.choose(name), codes)).any():
            raise table.error(
                missing_values.argmax(), f"{name} is missing; fill it in, or leave that person out"
            )


def _labels(found: Waves, names: list[str]) -> np.ndarray:
    table = found.table
    texts = {name: table.rewritten(table.choose(name), composed).texts(table.choose(name)) for name in names}
    columns = [_by_person(found, name, texts[name]) for name in names]
    return np.array(
        [", ".join(parts) for parts in zip(*columns, strict=True)] or [""] * len(found.graph.ids), object
    )


def _refuse_ties_across(graph: Graph, labels: np.ndarray) -> None:
    groups = pd.factorize(labels)[0]
    listeners, speakers = graph.matrix.nonzero()
    for tie in np.flatnonzero(groups[listeners] != groups[speakers])[:1]:
        raise ValueError(
            f"{graph.ids[listeners[tie]]!r} listens to {graph.ids[speakers[tie]]!r}, of another group. "
            "Groups are separate networks; for a trait that cuts across one, use --covariates"
        )


def _among(graph: Graph, people: np.ndarray, tied: bool) -> Graph:
    if tied and len(people) == len(graph.ids):
        return graph
    if not tied and len(people) ** 2 > _MOST_TIES:
        raise ValueError(
            f"{len(people):,} people are too many to all hear each other; give --ties or --group"
        )
    matrices = [each[people][:, people] for each in (graph.matrix, *graph.snapshots)] if tied else []
    matrix, *snapshots = matrices or [scipy.sparse.csr_array(1 - np.eye(len(people)))]
    return dataclasses.replace(
        graph, ids=[graph.ids[i] for i in people], matrix=matrix, snapshots=tuple(snapshots), notes=[]
    )


def _case(args: Namespace, graph: Graph, waves: np.ndarray) -> Case:
    """One group's game. Without --opinions, each agent starts from its earliest answer."""
    own = Namespace(**vars(args) | {"graph": args.observed})
    seen = ~np.isnan(waves)
    if not seen.any():
        raise ValueError("nobody answered")
    if args.opinions is None:
        earliest = waves[seen.argmax(0), np.arange(waves.shape[1])]
        own.opinions = np.where(seen.any(0), earliest, np.nanmean(earliest))
        own.words = own.missing = own.missing_opinions = own.column = own.id_column = None
    return case_from(own, game_parameters(args), graph)
