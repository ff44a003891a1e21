"""Write a run's figures into the tables of docs/performance.md, so that each stands once."""

import re
from pathlib import Path

from benchmarks.measure import Row


def figure(value: float, unit: str) -> str:
    """Counts in full, and measurements to the two digits that a repeat would keep."""
    value, unit = (value / 1000, "s") if unit == "ms" and value >= 1000 else (value, unit)
    number = f"{value:,}" if isinstance(value, int) else f"{float(f'{value:.2g}'):,.12g}"
    return f"{number}×" if unit == "x" else f"{number} {unit}".strip()


def table(rows: list[Row]) -> str:
    """Rows of one name share a line. Comparisons with an older commit are left out."""
    lines: dict[str, dict[str, str]] = {}
    for row in rows:
        if not row.get("against_release"):
            cells = lines.setdefault(row["name"][0].upper() + row["name"][1:], {})
            cells[row.get("column", "Figure")] = figure(row["value"], row["unit"])
            if "compile_s" in row:
                cells["Compiling"] = figure(row["compile_s"], "s")
    columns = list(dict.fromkeys(column for cells in lines.values() for column in cells))
    body = [[name, *(cells.get(column, "") for column in columns)] for name, cells in lines.items()]
    return "".join(
        f"| {' | '.join(line)} |\n" for line in [["", *columns], ["---"] * (len(columns) + 1), *body]
    )


def write_table(page: Path, section: str, rows: list[Row]) -> None:
    text, count = re.subn(
        rf"(<!-- {section} -->\n).*?(<!-- end -->)",
        lambda found: f"{found[1]}\n{table(rows)}\n{found[2]}",
        page.read_text(),
        flags=re.DOTALL,
    )
    if count != 1:
        raise SystemExit(f"{page} must have one place for the table {section}, and has {count}")
    page.write_text(text)
