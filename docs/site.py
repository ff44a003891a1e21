"""Gather the site's pages: the manual, the notebooks and the API reference. `make docs` runs this."""

import ast
import re
import shutil
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from nbconvert import MarkdownExporter
from nbconvert.writers import FilesWriter

ROOT = Path(__file__).parent.parent
PAGES = ROOT / "build/pages"
REFERENCE = {
    "Games": "Network Game paper_game RandomGames from_seeds vary stack",
    "Solvers": "solve solve_batch Solution Status ConvergenceWarning anticipate Plan verify equilibria "
    "leader_costs steady_state social_power algorithm1 dynamics backward_recursion box_qp enable_cache "
    "Gains Equilibria SteadyState SocialPower Recursion BoxSolution",
    "Policies": "simulate Path World reset step policies train tasks score "
    "Seen State Record Trained Task TaskState Scores Score",
    "Analysis": "sensitivity tune fit intervene recruit losses measures "
    "Sensitivity Tuned Fitted Intervention Recruits",
    "Studies": "Study Grid Uniform LogUniform load_study StudyResults",
    "Files": "read_graph load_game Case save_run load_run Graph Run",
    "Plots": "plots",
}
# The public methods and properties of each class that also has others.
MEMBERS = {
    "Network": "from_matrix from_edges with_weights by_edge at average to_scipy",
    "Game": "replace",
    "World": "",
    "Task": "reset step",
    "Study": "run game",
    "Uniform": "",
    "LogUniform": "",
    "Fitted": "summary draws shows_influence verdict",
    "StudyResults": "summary comparison ranking where to_frame to_csv unconverged",
    "Scores": "to_frame",
    "Score": "",
    "Graph": "describe",
}


def typeset(source: str, *_: Any, **__: Any) -> str:
    """A block of LaTeX as MathML, which browsers draw without a script."""
    return convert(source, display="block")


def write_page(name: str | Path, text: str) -> None:
    path = PAGES / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(re.sub(r"\.ipynb\)", ".md)", text), "utf-8")


def copy_manual() -> None:
    for path in (
        ROOT / "README.md",
        ROOT / "CHANGELOG.md",
        ROOT / "CONTRIBUTING.md",
        *ROOT.glob("docs/*.md"),
    ):
        write_page(path.relative_to(ROOT), path.read_text("utf-8"))
    for path in ROOT.glob("docs/*.png"):
        shutil.copy(path, PAGES / "docs")


def convert_notebooks() -> None:
    """With the outputs that they store. The tests run them."""
    for path in ROOT.glob("notebooks/*.ipynb"):
        text, resources = MarkdownExporter().from_filename(str(path), {"output_files_dir": path.stem})
        FilesWriter(build_directory=str(PAGES / "notebooks")).write(text, resources, path.stem)


def entry(path: str, heading: str) -> str:
    """The instruction for mkdocstrings to render one object."""
    name = path.rpartition(".")[2]
    members = f"      members: {MEMBERS[name].split()}\n" if name in MEMBERS else ""
    return f"::: {path}\n    options:\n      heading: {heading}\n{members}"


def write_reference() -> None:
    stub = ast.parse((ROOT / "stackjax/__init__.pyi").read_text("utf-8"))
    modules = {
        alias.name: ".".join(filter(None, ("stackjax", node.module)))
        for node in stub.body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    if missing := modules.keys() - " ".join(REFERENCE.values()).split():
        raise SystemExit(f"these public names have no page in docs/site.py: {', '.join(sorted(missing))}")
    for title, names in REFERENCE.items():
        entries = [entry(f"{modules[name]}.{name}", f"stackjax.{name}") for name in names.split()]
        write_page(f"reference/{title.lower()}.md", "\n".join([f"# {title}\n", *entries]))


if __name__ == "__main__":
    shutil.rmtree(PAGES, ignore_errors=True)
    copy_manual()
    convert_notebooks()
    write_reference()
