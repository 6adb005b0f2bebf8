import re
import shutil
from pathlib import Path

import pytest

from baselines import reference
from pyomo_tipa.runtime.options import Options

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)
    assert any("assert " in example for example in examples(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    for target, anchor in links:
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_the_present_docstrings():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "python -m baselines.reference"


def test_every_option_and_page_is_listed():
    options, readme = (ROOT / "docs/options.md").read_text("utf-8"), PAGES[0].read_text("utf-8")
    assert [name for name in Options.model_fields if f"`{name}`" not in options] == []
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
