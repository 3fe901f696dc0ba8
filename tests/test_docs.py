"""The manual and the docstrings run, and say what the code does."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import api_reference
import matplotlib
import pyro.distributions as dist
import pytest
import torch

import torch_hsmc as hsmc

matplotlib.use("Agg")
ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if code_blocks(p)], ids=lambda page: page.name)
def test_every_code_block_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for block in code_blocks(page):
        exec(compile(block, page.name, "exec"), namespace)


def test_docstring_examples_run():
    names = [found.name for found in pkgutil.walk_packages(hsmc.__path__, "torch_hsmc.")]
    known = {"hsmc": hsmc, "dist": dist, "torch": torch}
    outcomes = [doctest.testmod(importlib.import_module(name), extraglobs=known) for name in names]
    assert sum(o.failed for o in outcomes) == 0 < sum(o.attempted for o in outcomes)


def test_links_and_commands_name_files_that_exist():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        links = [page.parent / link for link in re.findall(r"\]\(([\w./-]+)[)#]", text)]
        files = [
            ROOT / name for name in re.findall(r"\b(?:examples|scripts|tests)/[\w/]+\.\w+", text)
        ]
        assert [path for path in links + files if not path.exists()] == []


def test_the_api_reference_is_current():
    assert api_reference.PAGE.read_text(encoding="utf-8") == api_reference.page()
