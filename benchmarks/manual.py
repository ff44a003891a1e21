"""Write a run's figures into the tables of docs/performance.md, so that each stands once."""

import re
from pathlib import Path

from benchmarks.measure import Row


def figure(value: float, unit: str, digits: int = 2) -> str:
    """Counts in full, and measurements to the digits that a repeat would keep."""
    value, unit = (value / 1000, "s") if unit == "ms" and value >= 1000 else (value, unit)
    number = f"{value:,}" if isinstance(value, int) else f"{float(f'{value:.{digits}g}'):,.12g}"
    return f"{number}×" if unit == "x" else f"{number} {unit}".strip()


def table(rows: list[Row]) -> str:
    """Rows of one name share a line. A figure without the kernel follows its twin, in brackets."""
    lines: dict[str, dict[str, str]] = {}
    for row in rows:
        if not row.get("unlisted"):
            cells = lines.setdefault(row["name"][0].upper() + row["name"][1:], {})
            own = {row.get("column", "Figure"): figure(row["value"], row["unit"], row.get("digits", 2))}
            if "note" in row:
                own = {column: f"{text}, {row['note']}" for column, text in own.items()}
            if "compile_s" in row:
                own["Compiling"] = figure(row["compile_s"], "s")
            for column, text in own.items():
                cells[column] = f"{cells.get(column, '')} ({text})" if row.get("without_kernel") else text
    columns = list(dict.fromkeys(column for cells in lines.values() for column in cells))
    body = [[name, *(cells.get(column, "") for column in columns)] for name, cells in lines.items()]
    return "".join(
        f"| {' | '.join(line)} |\n" for line in [["", *columns], ["---"] * (len(columns) + 1), *body]
    )


def write_tables(page: Path, results: dict[str, list[Row]]) -> None:
    """A table's place names the sections that fill it, all of which must have run."""

    def fill(place: re.Match[str]) -> str:
        sections = place[1].split()
        if lacking := [name for name in sections if not results.get(name)]:
            if len(lacking) < len(sections):
                print(f"the table of {place[1]} is left as it was, for want of {' and '.join(lacking)}")
            return place[0]
        rows = [row for name in sections for row in results[name]]
        return f"<!-- {place[1]} -->\n{table(rows)}<!-- end -->"

    text = re.sub(r"<!-- ([\w ]+) -->\n.*?<!-- end -->", fill, page.read_text("utf-8"), flags=re.DOTALL)
    page.write_text(text, "utf-8")


def write_device_table(page: Path, card: str, caption: str, rows: list[Row]) -> None:
    """Under a heading of the card's name, in place of any earlier table of that card's."""
    opening = f"<!-- card: {card} -->\n"
    closing = "<!-- end of card -->\n"
    last = "<!-- cards end here. -->"
    block = f"{opening}### {card}\n\n{caption}\n\n{table(rows)}{closing}"
    text = page.read_text("utf-8")
    if opening in text:
        before, _, rest = text.partition(opening)
        text = before + block + rest.partition(closing)[2]
    elif last in text:
        text = text.replace(last, f"{block}\n{last}")
    else:
        raise SystemExit(f"{page} has lost the line {last}, before which a card's figures go")
    page.write_text(text, "utf-8")
