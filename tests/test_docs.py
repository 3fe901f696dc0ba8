"""The manual and the docstrings run, and say what the code does."""

import ast
import doctest
import importlib
import pkgutil
import random
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import public
import pyro
import pyro.distributions as dist
import pytest
import torch
from docs_anchors import slug

import torch_hsmc as hsmc

matplotlib.use("Agg")
ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
SEEDS = (0, 1, 2)
SEEDERS = ("default_rng", "manual_seed", "seed", "seed_everything", "set_rng_seed")


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def shifted(block, seed):
    """The code with `seed` added to each seed that it sets, which would otherwise undo ours."""
    tree = ast.parse(block)
    for call in ast.walk(tree):
        if isinstance(call, ast.Call):
            sets = ast.unparse(call.func).rpartition(".")[2] in SEEDERS
            if sets and call.args:
                call.args[0] = ast.BinOp(call.args[0], ast.Add(), ast.Constant(seed))
            for keyword in (k for k in call.keywords if k.arg in ("seed", "rng_seed")):
                keyword.value = ast.BinOp(keyword.value, ast.Add(), ast.Constant(seed))
    return ast.fix_missing_locations(tree)


def run(blocks, name, seed):
    for seeder in (torch.manual_seed, np.random.seed, random.seed):
        seeder(seed)
    pyro.clear_param_store()
    namespace = {"__name__": "manual"}
    try:
        for number, block in enumerate(blocks, 1):
            exec(compile(shifted(block, seed), f"{name}, block {number}", "exec"), namespace)
    finally:
        plt.close("all")
    return namespace


# The tutorials have a test of their own, which runs them at a small size.
RUNNABLE = [page for page in PAGES if page.parent in (ROOT, DOCS) and code_blocks(page)]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_every_code_block_runs(page, seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(code_blocks(page), page.name, seed)


@pytest.mark.parametrize(
    "block",
    [
        "x = torch.rand(())",
        "torch.manual_seed(7); x = torch.rand(())",
        "torch.manual_seed(seed=7); x = torch.rand(())",
        "pyro.set_rng_seed(7); x = torch.rand(())",
        "x = torch.rand((), generator=torch.Generator().manual_seed(7), device='cpu')",
        "x = numpy.random.default_rng(7).random()",
    ],
)
def test_a_block_draws_other_numbers_at_each_seed_even_if_it_sets_its_own(block):
    blocks = ["import numpy, pyro, torch", block]
    draws = [float(run(blocks, "page", seed)["x"]) for seed in (*SEEDS, SEEDS[0])]
    assert len(set(draws)) == len(SEEDS) == 3
    assert draws[-1] == draws[0]


def test_docstring_examples_run():
    names = [found.name for found in pkgutil.walk_packages(hsmc.__path__, "torch_hsmc.")]
    known = {"hsmc": hsmc, "dist": dist, "torch": torch}
    outcomes = [doctest.testmod(importlib.import_module(name), extraglobs=known) for name in names]
    assert sum(o.failed for o in outcomes) == 0 < sum(o.attempted for o in outcomes)


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    names = [slug(re.sub(r"\]\(.*?\)", "", heading)) for heading in headings]
    repeats = (names[:place].count(name) for place, name in enumerate(names))
    return {f"{name}-{n}" if n else name for name, n in zip(names, repeats, strict=True)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_and_commands_name_files_and_headings_that_exist(page):
    text = page.read_text(encoding="utf-8")
    files = re.findall(r"(?<![\w/])(?:examples|scripts|tests)/[\w/]+\.\w+", text)
    missing = [name for name in files if not (ROOT / name).exists()]
    outside_code = re.sub(r"`[^`]*`|\$\$.*?\$\$|\$[^$\n]*\$", "", prose(page), flags=re.S)
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([^)\s]+))?\)", outside_code):
        target = page.parent / name if name else page
        # The reference's headings exist only in the site, whose build checks links to them.
        has_headings = target.parent.name != "api"
        if not target.exists() or (anchor and has_headings and anchor not in anchors(target)):
            missing.append(f"{name}#{anchor}")
    assert missing == []


def test_the_index_of_the_reference_lists_the_pinned_names():
    listed = set()
    for link, names in re.findall(
        r"^\| \[\w+\]\((.*?)\) \|.*\|(.*)\|$", prose(DOCS / "api.md"), re.M
    ):
        module = re.search(r"^::: (\S+)", prose(DOCS / link), re.M)[1]
        listed |= {f"{module}.{name}" for name in re.findall(r"`(\w+)`", names)}
    pinned = public.read()
    assert listed == {name for name in pinned if name.rpartition(".")[0] not in pinned}
