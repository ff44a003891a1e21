"""The manual's examples run, its links resolve, and it names all that is public."""

import re
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import stackjax as sj
from benchmarks.__main__ import SECTIONS
from benchmarks.manual import write_device_table, write_tables
from benchmarks.measure import ratio, timing
from benchmarks.releases import against
from stackjax.cli import main
from tests import ROOT

PAGES = {path.name: path for path in (*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")))}
WITHOUT_EXAMPLES = (
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "choosing.md",
    "clusters.md",
    "index.md",
    "api.md",
    "architecture.md",
    "glossary.md",
    "kernel.md",
    "performance.md",
    "stored.md",
)
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    """A folder with a small network in it, and JAX's default precision."""
    monkeypatch.chdir(tmp_path)
    Path("edges.csv").write_text("a,b\nb,c\nc,d\nd,e\n")
    Path("opinions.csv").write_text("a,-1\nb,0.8\nc,0.5\nd,-0.2\ne,1\n")
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if page not in WITHOUT_EXAMPLES])
@pytest.mark.slow
def test_examples_run(page, readers_folder):
    namespace = {}
    ran = 0
    for language, title, code in BLOCK.findall(text_of(page)):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page, "exec"), namespace)
            ran += 1
        for command in re.findall(r"^(?:\.venv/bin/)?stackjax (.*)", code, re.MULTILINE):
            command = re.sub(r"--games \d{4,}", "--games 64", command)  # unoptimised code is slow
            assert main(shlex.split(command, comments=True)) == 0, command
            ran += 1
    assert ran


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)(?:#([^)]+))?\)", text_of(page)):
        path = PAGES[page].parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path.name), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in headings]


def test_every_public_name_is_documented():
    documented = set(re.findall(r"`(\w+)", text_of("api.md")))
    assert {
        *sj.__all__,
        *sj.plots.__all__,
        *sj.losses.__all__,
        *sj.measures.__all__,
        *sj.policies.__all__,
    } <= documented


def test_the_source_files_that_the_manual_names_exist():
    named = re.findall(
        r"`(?:stackjax/)?(\w+(?:/\w+)*\.py)`",
        "".join(map(text_of, ("model.md", "architecture.md", "CONTRIBUTING.md"))),
    )
    folders = (ROOT, ROOT / "stackjax", ROOT / "stackjax/solvers")
    assert len(named) > 20
    assert [name for name in named if not any((at / name).exists() for at in folders)] == []


def test_the_benchmark_has_a_place_for_each_table_and_leaves_out_older_commits(tmp_path):
    placed = " ".join(
        re.findall(r"<!-- (?!end)([\w ]+) -->", text_of("performance.md") + text_of("tasks.md"))
    ).split()
    assert sorted([*placed, "scaling"]) == sorted(SECTIONS)  # which only draws a figure
    (page := tmp_path / "page.md").write_text(
        "<!-- x y -->\nstale\n<!-- end -->\n<!-- x z -->\nkept\n<!-- end -->"
    )
    write_tables(
        page, {"x": [timing("one", 1.234, compile_s=2.0), against("time", 0.5)], "y": [ratio("two", 12345)]}
    )
    rows = "|  | Figure | Compiling |\n| --- | --- | --- |\n| One | 1.2 s | 2 s |\n| Two | 12,345× |  |\n"
    assert page.read_text("utf-8") == f"<!-- x y -->\n{rows}<!-- end -->\n<!-- x z -->\nkept\n<!-- end -->"


def test_a_cards_figures_go_under_its_name_and_replace_its_older_ones(tmp_path):
    (page := tmp_path / "page.md").write_text(text_of("performance.md"), "utf-8")
    for card, speed in (("Card A", 111), ("Card B", 222), ("Card A", 333)):
        write_device_table(page, card, "A caption.", [ratio("a sweep", speed, unit="")])
    found = re.findall(r"### (Card \w).*?A sweep \| (\d+)", page.read_text("utf-8"), re.DOTALL)
    assert found == [("Card A", "333"), ("Card B", "222")]
