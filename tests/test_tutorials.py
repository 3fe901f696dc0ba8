"""Each tutorial runs at a small size and reaches its conclusions, and the map of calls is true."""

import ast
import inspect
import math
import re
from pathlib import Path

import pyro.distributions as dist
import pytest
import torch
import tutorials
from quickstart import NILE

import torch_hsmc as hsmc

OTHER_LIBRARIES = Path(__file__).resolve().parents[1] / "docs" / "other-libraries.md"

# Most of a small run goes to tracing and compiling, so the further seeds cost as much as the first.
at_three_seeds = pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))]
)


def follow(name, seed, **sizes):
    """The variables that a page leaves, after a check that it shows what it prints and draws."""
    if torch.get_default_device().type != "cpu":
        pytest.skip("the tutorials are written for the CPU")
    page = tutorials.PAGES[name]
    names, figures, text = tutorials.run(page, seed, sizes)
    assert [picture for picture in figures if not (page.parent / picture).exists()] == []
    assert printed_words(text) == printed_words(page.read_text(encoding="utf-8"))
    return names


def printed_words(text):
    return [re.findall(r"[^\W\d]+", part) for part in re.findall(r"```text\n(.*?)```", text, re.S)]


@at_three_seeds
def test_volatility(seed, shared_data, monkeypatch):
    monkeypatch.chdir(shared_data("gbp-usd-1981-1985.csv").parent)
    page = follow("volatility", seed, PARTICLES=500, STEPS=25, DRAWS=60)
    # This value is from another grid filter.
    assert page["exact_log_likelihood"](0.9731, 0.1726, 0.6338) == pytest.approx(
        -918.6585, abs=0.01
    )
    # The fit starts 36 nats below the maximum, and must end within 1.
    assert page["exact"] > -918.65 - 1
    fitted = page["fitted"]
    assert abs(fitted.log_evidence - page["exact"]) < 4 * fitted.standard_error < 6
    assert fitted.engine.name == "native"
    assert 13 < page["posterior"]["half-life"].median() < 80
    assert abs(page["check"].residuals.std() - 1) < 4 / math.sqrt(2 * 945)


@at_three_seeds
@pytest.mark.filterwarnings("ignore:::lightning.*")  # Its advice on loaders, and its deprecations.
def test_proposal(seed):
    runs = 20
    page = follow("proposal", seed, STEPS=80, RUNS=runs, DRAWS=20_000)
    errors = page["errors"]
    assert errors["bootstrap"].mean() < -100
    assert errors["Neural"].std() < errors["bootstrap"].std() / 10
    # The Poisson log-likelihood of a count y has the curvature y.
    assert 300 < page["pull"].log_c.exp() * 1000 ** page["pull"].k < 3000
    for name in ("Pull", "Controlled", "bootstrap, 10,000"):
        spread = errors[name].std()
        error = math.hypot(spread / math.sqrt(runs), page["reference_error"])
        assert spread < 1.5
        assert abs(errors[name].mean() + spread**2 / 2) < 4 * error


@at_three_seeds
def test_evidence(seed):
    page = follow("evidence", seed, PARTICLES=300)
    assert page["flows"] == NILE
    for name, exact in {"shift": page["exact_shift"](300), "drift": page["exact_drift"]}.items():
        assert abs(page[name].log_evidence - exact) < 4 * page[name].standard_error < 1.5
    assert page["years"].idxmax() == 1899
    factors = page["factors"]
    assert ((factors["log Bayes factor"] - factors["exact"]).abs() < 4 * factors["error"]).all()
    assert factors["exact"][3000] - factors["exact"][30_000] == pytest.approx(
        math.log(10), abs=0.01
    )


@at_three_seeds
def test_epidemic(seed):
    page = follow("epidemic", seed, PARTICLES=20_000, SEARCH_PARTICLES=150, PASSES=15)
    pooled, fit = page["pooled"], page["fit"]
    pomp, pomp_error = -73.97, 0.09
    assert abs(pooled.log_evidence - pomp) < 4 * math.hypot(pooled.standard_error, pomp_error) < 5
    assert (page["first_check"].residuals[-3:] < -2).all()
    assert page["check"].residuals.abs().max() < 3
    assert fit.best_log_likelihood > pomp + 18
    assert 1 < page["low"] < fit.best["r0"] < page["high"] < 6


TOY = """Words.

```python
from matplotlib import pyplot

SIZE = 2
```

```text
stale
```

```python
print(SIZE + 1)
pyplot.plot([0, SIZE])
```

![A line](line.png)
"""


def test_a_page_is_rewritten_with_its_output_and_pictures(tmp_path):
    page = tmp_path / "toy.md"
    page.write_text(TOY)
    assert "```text\n8\n```" in tutorials.run(page, sizes={"SIZE": 7}).text
    expected = TOY.replace("```text\nstale\n```\n\n", "").replace("![", "```text\n3\n```\n\n![")
    for _ in range(2):
        tutorials.rewrite(page)
        assert page.read_text() == expected
    assert (tmp_path / "line.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_size_or_an_unshown_figure_is_refused(tmp_path):
    page = tmp_path / "toy.md"
    page.write_text(TOY)
    with pytest.raises(ValueError, match=r"does not define \['STEPS'\]"):
        tutorials.run(page, sizes={"STEPS": 1})
    page.write_text(TOY.replace("![A line](line.png)", ""))
    with pytest.raises(ValueError, match="draws 1 figures"):
        tutorials.run(page)


@pytest.fixture(scope="module")
def our_objects():
    """What the names in the map of calls stand for."""
    model = hsmc.models.StochasticVolatility()
    pf = hsmc.ParticleFilter(model, 10)
    path = hsmc.TemperedPath(dist.Normal(0.0, 1.0), log_likelihood=lambda x: -(x**2))
    return {
        "hsmc": hsmc,
        "model": model,
        "simulator": hsmc.SimulatorModel(),
        "ctx": hsmc.Context(torch.tensor(0)),
        "pf": pf,
        "result": pf(torch.ones(2)),
        "sampled": hsmc.HomotopySampler(path, 20)(),
    }


def resolve(node, objects):
    """What a name stands for, or ``None`` if it is not ours. A call must fit its signature."""
    if isinstance(node, ast.Name):
        return objects.get(node.id)
    if isinstance(node, ast.Attribute):
        owner = resolve(node.value, objects)
        return None if owner is None else getattr(owner, node.attr)
    callee = resolve(node.func, objects) if isinstance(node, ast.Call) else None
    if callee is None or inspect.isbuiltin(callee):
        return None
    signature = inspect.signature(callee.forward if isinstance(callee, torch.nn.Module) else callee)
    signature.bind(*node.args, **{keyword.arg: None for keyword in node.keywords})
    return object.__new__(callee) if inspect.isclass(callee) else None


def check_call(call, objects):
    for node in ast.walk(ast.parse(call)):
        resolve(node, objects)


def test_our_calls_in_the_map_exist(our_objects):
    spans = re.findall(r"`([^`]+)`", OTHER_LIBRARIES.read_text(encoding="utf-8"))
    calls = [span for span in spans if re.match(rf"-?({'|'.join(our_objects)})[.(]", span)]
    assert len(calls) > 80
    for call in calls:
        check_call(call, our_objects)


@pytest.mark.parametrize(
    "call",
    [
        "result.log_likelihood",
        "hsmc.smooth(model, pf(y, keep=True), M)",
        "hsmc.ParticleFilter(model)",
        "hsmc.parameters.IF2(build, prior)(y, passes=M)",
    ],
)
def test_a_wrong_call_would_be_noticed(call, our_objects):
    with pytest.raises((AttributeError, TypeError)):
        check_call(call, our_objects)
