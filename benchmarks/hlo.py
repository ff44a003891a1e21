"""Counting what a compiled program does: launches, waits for the host, and bytes read and written."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_PARTIAL_READS = ("dynamic-slice", "gather", "slice")
_PARTIAL_WRITES = {"dynamic-update-slice": 1, "scatter": 2}
_OP = re.compile(r"\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$")


class Op(NamedTuple):
    name: str
    size: int  # of its result, in bytes
    kind: str
    operands: list[str]
    details: str


class Program:
    def __init__(self, text: str) -> None:
        blocks = re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.S | re.M)
        self.bodies = {name: {op.name: op for op in map(_op, lines.splitlines())} for name, lines in blocks}
        self.entry = re.search(r"^ENTRY %(\S+)", text, re.M)[1]
        lines = dict(re.findall(r"^(\d+) \{file_name_id=\d+ function_name_id=\d+ (line=.*)\}", text, re.M))
        self.places = {
            frame: lines[at] for frame, at in re.findall(r"^(\d+) \{file_location_id=(\d+)", text, re.M)
        }

    def inner(self, op: Op) -> Iterator[tuple[Any, str]]:
        """Each computation that an op may run, under a key that is the same on every platform."""
        name, frame = (
            re.search(pattern, op.details) for pattern in (r'op_name="(.*?)"', r"stack_frame_id=(\d+)")
        )
        scopes = [part for part in (name[1] if name else "").split("/") if "(" not in part]  # no transforms
        key = ("/".join(scopes), frame and self.places[frame[1]])
        if op.kind == "while":
            yield (*key, "body"), re.search(r"body=%([\w.-]+)", op.details)[1]
        elif op.kind in ("conditional", "call"):
            names = re.findall(r"%([\w.-]+)", re.split("metadata|control-predecessors", op.details)[0])
            yield from (
                ((*key, i), name)
                for i, name in enumerate(names[::-1] if "true_comp" in op.details else names)
            )

    def passes(self, events: Counter) -> dict[Any, float]:
        """From how often each op ran: the mean passes through each computation when its op runs."""
        inside = Counter()
        outside = Counter()
        for op in (op for body in self.bodies.values() for op in body.values()):
            # A loop of known length would share its key with any other in the same scope.
            for key, name in () if "known_trip_count" in op.details else self.inner(op):
                # A few kinds of op leave no event, or two.
                inside[key] += statistics.mode([events[o] for o in self.bodies[name] if events[o]] or [0])
                outside[key] += events[op.name]
        return {key: inside[key] / count if count else 0 for key, count in outside.items()}

    def totals(self, passes: dict[Any, float], name: str | None = None) -> Counter:
        total = Counter()
        body = self.bodies[name or self.entry]
        for op in body.values():
            counted = re.search(r'known_trip_count":\{"n":"(\d+)"', op.details)
            total["waits"] += op.kind == "conditional" or (op.kind == "while" and not counted)
            for key, inner in self.inner(op):
                times = int(counted[1]) if counted else 1 if op.kind == "call" else passes[key]
                each = self.totals(passes, inner)
                if op.kind == "while" and not counted:
                    each += self.totals(passes, re.search(r"condition=%([\w.-]+)", op.details)[1]) + Counter(
                        waits=1
                    )
                total.update({what: times * amount for what, amount in each.items()})
            if op.kind not in (*_FREE, "while", "conditional", "call"):
                total.update(launches=1, bytes=self.bytes_moved(op, body))
        return total

    def bytes_moved(self, op: Op, body: dict[str, Op]) -> int:
        """Operands and results, but only the part that a slice reads or that an update in place writes."""
        if op.kind in _PARTIAL_READS:
            return 2 * op.size
        if op.kind in _PARTIAL_WRITES:
            return 2 * body[op.operands[_PARTIAL_WRITES[op.kind]]].size
        if op.kind != "fusion":
            return op.size + sum(body[name].size for name in op.operands)
        fused = self.bodies[re.search(r"calls=%([\w.-]+)", op.details)[1]]
        total = op.size
        for parameter in (inner for inner in fused.values() if inner.kind == "parameter"):
            views = {parameter.name}
            users = []
            for inner in fused.values():
                if inner.kind == "bitcast" and inner.operands[0] in views:
                    views.add(inner.name)
                elif views.intersection(inner.operands):
                    users.append(inner)
            reads = [
                u.size if u.kind in _PARTIAL_READS and u.operands[0] in views else parameter.size
                for u in users
            ]
            updates = [u for u in users if u.kind in _PARTIAL_WRITES and u.operands[0] in views]
            if updates and parameter.size <= op.size:
                total += fused[updates[0].operands[_PARTIAL_WRITES[updates[0].kind]]].size - parameter.size
                reads = [size for size, user in zip(reads, users, strict=True) if user not in updates]
            total += min(parameter.size, sum(reads))
        return total


def _op(line: str) -> Op:
    name, shape, kind, operands, details = _OP.match(line).groups("")
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    size = sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes))) for bits, sizes in arrays)
    return Op(name, size, kind, re.findall(r"%([\w.-]+)", operands), details)
