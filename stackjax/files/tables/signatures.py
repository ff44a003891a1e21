"""Knowing a format by its content, whatever the file is called, and naming those that are not read."""

import re
from pathlib import Path

from stackjax.files.tables.packing import zipped_format

_BINARY = {
    "npy": rb"\x93NUMPY",
    "mat": rb"MATLAB \d\.\d MAT-file",
    "parquet": rb"PAR1[\0-\x1f]",
    "HDF5": rb"\x89HDF",
    "a pickle": rb"\x80[\x02-\x05]",
    "R data": rb"RD[XA][23]\n|X\n\0\0",
    "SQLite": rb"SQLite format 3",
    "an old Excel workbook": rb"\xd0\xcf\x11\xe0",
    "Arrow or Feather": rb"ARROW1|FEA1",
    "graph-tool's own format": rb"\xe2\x9b\xbe gt",
    "packed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "Stata or SPSS data": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0|\$FL[23]",
    "PDF": rb"%PDF-",
}
_TEXT = {
    "mtx": r"(?i)\A\s*%+MatrixMarket",
    "HTML": r"(?i)\A\s*<(!doctype\s+)?html",
    "xml": r"\A\s*<(\?xml|!|(\w+:)?(graphml|gexf))",
    "JSON Lines": r'\A\s*(\{\s*".*\}|\[.*,.*\])[ \t]*\n\s*[{\[]',
    "json": r'\A\s*(\{\s*["}]|\[\s*[{\[])',
    "pajek": r"(?im)^[ \t]*\*vertices\b",
    "gdf": r"(?im)^[ \t]*nodedef>",
    "dl": r"(?i)\A\s*dl[\s,]+(n|nr|nc|nm|format)\b[\s=,]*(\d|full|edge|node|upper|lower|[en]l1|fm)",
    # The same with stray text, which would otherwise be skipped as a table's titles.
    "dl among other text": r"(?ims)^[ \t]*dl(?![\w-]).{0,500}?\bn[rc]?[ \t]*=[ \t]*\d.*?\bdata[ \t]*:",
    "DOT": r'(?im)^[ \t]*(strict\s+)?(di)?graph\b[ \t]*("[^"\n]*"|\w+)?\s*\{(?!\}$|\')',
    "gml": r"(?m)^[ \t]*graph\s*\[",
    "LEDA": r"(?m)^LEDA\.GRAPH",
    "Tulip": r"\A\s*\(tlp\b",
    "NetDraw's VNA": r"(?im)^\*(node|tie) data",
    "DIMACS": r"(?m)^p (edge|col|sp|max|min) \d+ \d+",
    "graph6": r"\A>>(graph|sparse|digraph)6<<",
    "RDF Turtle": r"(?m)^@prefix ",
    "a Git LFS pointer, not the data": r"\Aversion https://git-lfs",
    "Octave text of several variables": r"(?ms)^# name: .*^# name: ",
}
_SUFFIXES = {
    ".gml": "gml",
    ".sif": "Cytoscape's SIF",
    ".tgf": "Trivial Graph Format",
    ".lgl": "LGL",
    ".g6": "graph6",
    ".yaml": "YAML",
    ".yml": "YAML",
}
_READ = {"npy", "mat", "parquet", "xlsx", "mtx", "xml", "json", "pajek", "gdf", "dl", "gml", None}


def binary_format(path: Path, data: bytes) -> str | None:
    if data.startswith(b"PK\x03\x04"):
        return _readable(path, zipped_format(data))
    if ".mat" in path.suffixes and b"\0" in data[:8]:  # version 4 has no mark
        return "mat"
    return _readable(path, next((name for name, mark in _BINARY.items() if re.match(mark, data)), None))


def text_format(path: Path, text: str) -> str | None:
    """The name of a text file's graph format, or None if it may be a table."""
    by_suffix = next((_SUFFIXES[suffix] for suffix in path.suffixes if suffix in _SUFFIXES), None)
    head = text[:100_000]
    name = next((name for name, mark in _TEXT.items() if re.search(mark, head)), by_suffix)
    return _readable(path, name and name.removesuffix(" among other text"))


def _readable(path: Path, name: str | None) -> str | None:
    if name not in _READ:
        raise ValueError(
            f"{path} is {name}, which stackjax does not read; "
            "save it as CSV, GraphML or another format that docs/formats.md lists"
        )
    return name
