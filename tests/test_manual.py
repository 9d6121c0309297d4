"""The manual's commands are run as written, and its numbers are checked."""

import os
import re
import shlex
from pathlib import Path

import pytest

from support import ROOT
from support.command import BETAFORM, betaform

BLOCK = re.compile(r"(?:Save this\sas `(?P<file>[^`]+)`:\n\n)?```(?P<kind>\w+)\n(?P<text>.*?)```", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?|(?<== )\d+\b")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def agrees(shown, printed):
    """The same words, with numbers as near as another machine's rounding and sampling leave them."""
    shown, printed = (" ".join(re.sub(r"\(c\.o\.v\. .*?\)", "", line).split()) for line in (shown, printed))
    return NUMBER.sub("#", shown) == NUMBER.sub("#", printed) and all(
        float(found) == pytest.approx(float(wanted), rel=0.06 if "e" in wanted else 0.015)
        for wanted, found in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.stem.startswith("tutorial")], ids=lambda p: p.stem
)
def test_a_tutorial_works_as_written(page, tmp_path):
    environment = os.environ | {"PATH": f"{Path(BETAFORM).parent}{os.pathsep}{os.environ['PATH']}"}
    checked = 0
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        if block["file"]:
            (tmp_path / block["file"]).write_text(block["text"], encoding="utf-8")
        elif block["kind"] == "console":
            command, *shown = block["text"].splitlines()
            ended = betaform(*shlex.split(command.removeprefix("$ betaform")), cwd=tmp_path, env=environment)
            assert ended.status == (3 if "NOT VERIFIED" in block["text"] else 0), ended.out + ended.err
            for line in shown:
                assert line == "..." or any(agrees(line, found) for found in ended.out.splitlines()), (
                    line,
                    ended.out,
                )
                checked += 1
    assert checked > 5


def test_the_python_page_runs():
    (block,) = (
        found for found in BLOCK.finditer((ROOT / "docs/python.md").read_text()) if found["kind"] == "python"
    )
    names = {}
    exec(block["text"], names)
    assert names["costs"][-1] == pytest.approx(5.5, rel=0.01)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")
    ):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
