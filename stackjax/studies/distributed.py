"""What the processes of a distributed study tell each other, through the coordinator of `jax.distributed`."""

import contextlib
import itertools
import json
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_PATIENCE_S = 20  # for a network file system to show a new file
_YEAR_MS = 365 * 24 * 3600 * 1000  # the coordinator ends the wait, and the process, if another one dies
_meetings = itertools.count()


def _coordinator() -> Any:
    """Our one private import. JAX's public exchanges are collectives, which time out and need sockets."""
    try:
        from jax._src.distributed import global_state

        client: Any = global_state.client
        if callable(client.key_value_set) and callable(client.blocking_key_value_get):
            return client
    except (ImportError, AttributeError):
        pass
    raise ValueError(
        f"a distributed study needs the coordinator's client, which JAX {jax.__version__} does not have at "
        "jax._src.distributed.global_state.client; use an earlier JAX or a later stackjax, or run one process"
    )


def from_every_process(work: Callable[[], Any]) -> list[Any]:
    """Run `work` here, and gather its JSON result from every process. If it fails in one, all raise."""
    if jax.process_count() == 1:
        return [work()]
    client = _coordinator()
    meeting = f"stackjax/{next(_meetings)}"
    try:
        answer = {"result": work()}
    except BaseException as error:
        answer = {"error": str(error) or type(error).__name__}
        raise
    finally:
        client.key_value_set(f"{meeting}/{jax.process_index()}", json.dumps(answer))
    results = []
    for process in range(jax.process_count()):
        answer = json.loads(client.blocking_key_value_get(f"{meeting}/{process}", _YEAR_MS))
        if "error" in answer:
            raise ValueError(f"process {process} stopped: {answer['error']}")
        results.append(answer["result"])
    return results


def require_shared(folder: Path) -> None:
    """Refuse, in every process, a folder in which some process cannot see what process 0 writes."""
    if jax.process_count() == 1:
        return

    def leave_mark() -> str:
        folder.mkdir(parents=True, exist_ok=True)
        name = f".shared-{secrets.token_hex(8)}"
        if jax.process_index() == 0:
            (folder / name).touch()
        return name

    def see_mark() -> bool:
        deadline = time.monotonic() + _PATIENCE_S
        while not (seen := mark in folder.iterdir()) and time.monotonic() < deadline:
            time.sleep(0.1)
        return seen

    mark = folder / from_every_process(leave_mark)[0]
    seen = from_every_process(see_mark)
    with contextlib.suppress(OSError):
        mark.unlink()
    if not all(seen):
        raise ValueError(
            f"the processes do not share the folder {folder}: process {seen.index(False)} cannot see what "
            "process 0 writes there; choose a folder on a file system that every host mounts"
        )
