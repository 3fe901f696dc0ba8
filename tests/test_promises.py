"""What every later release must keep: the public calls, and what users have stored.

`python tests/public.py` rewrites fixtures/signatures.txt after a new name or argument. At each
release, copy that file to signatures-VERSION.txt. Those copies and the stored files are never
regenerated: add files for a new format.
"""

import ast
from pathlib import Path

import public
import pytest
import torch
from torch.testing import assert_close
from zoo import Y

import torch_hsmc as hsmc

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = sorted(FIXTURES.glob("signatures-*.txt"))


def test_the_public_signatures_are_the_pinned_ones():
    pinned = public.PINNED.read_text(encoding="utf-8").splitlines()
    assert public.signatures() == pinned, "If the change is meant, run `python tests/public.py`."


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_calls_of_each_release_have_gained_only_optional_arguments(release):
    now = public.read()
    assert [
        name + call
        for name, call in public.read(release).items()
        if name not in now or not public.keeps(call, now[name])
    ] == []


@pytest.mark.parametrize(
    ("old", "new", "kept"),
    [
        ("", "", True),
        ("(a, b=1, *, c=2)", "(a, b=1, d=None, *, e=0, c=2, **rest)", True),
        ("(*args)", "(*args, a=1)", True),
        ("(*args)", "(a=1, *args)", False),
        ("(a, b=1)", "(a)", False),
        ("(a, b=1)", "(a, b=2)", False),
        ("(a, b=1)", "(a, b)", False),
        ("(a, b=1)", "(x, b=1)", False),
        ("(a, b=1)", "(a, c=0, b=1)", False),
        ("(a, b=1)", "(a, *, b=1)", False),
        ("(a, b=1)", "(a, /, b=1)", False),
        ("(a)", "(a, *, b)", False),
        ("(a, **rest)", "(a)", False),
        ("", "()", False),
        ("()", "", False),
    ],
)
def test_which_changes_keep_a_call(old, new, kept):
    assert public.keeps(old, new) == kept


def stored(name):
    return torch.load(FIXTURES / name, weights_only=True, map_location=torch.get_default_device())


def guided_filter():
    model = hsmc.models.StochasticVolatility()
    return hsmc.ParticleFilter(model, 8, proposal=hsmc.proposals.Neural(model, hidden=4))


def sampler():
    path = hsmc.TemperedPath(torch.distributions.Normal(0.0, 3.0), log_target=lambda x: -(x**4))
    return hsmc.HomotopySampler(path, 32, schedule=hsmc.schedules.Learned(4))


def proposed(pf):
    """The proposal's log-density at fixed points: what its weights mean."""
    x, y = torch.tensor([-1.0, 0.5]), torch.tensor(1.5)
    ctx = hsmc.Context(torch.tensor(1))
    frame = hsmc.laws.drawing.Frame((2,), x.device, x.dtype)
    ctx = ctx._replace(prior=pf.model.transition(x, ctx), frame=frame)
    return pf.proposal.transition(x, y, ctx).log_prob(x + 0.1).detach()


def test_stored_checkpoints_open_and_mean_the_same():
    expected = stored("expected-1.pt")
    module = hsmc.training.FilterModule.load_from_checkpoint(
        FIXTURES / "filter-1.ckpt", filter=guided_filter(), weights_only=True
    )
    assert module.lr == 0.05
    assert_close(proposed(module.filter), expected["proposal"])
    module = hsmc.training.ScheduleModule.load_from_checkpoint(
        FIXTURES / "schedule-1.ckpt", sampler=sampler(), weights_only=True
    )
    assert_close(module.sampler.schedule(), expected["schedule"])


def test_a_stored_checkpoint_resumes():
    from test_training import SAFELY, batches, trainer

    runner = trainer(max_steps=6)
    runner.fit(
        hsmc.training.FilterModule(guided_filter()),
        batches(torch.tensor([Y])),
        ckpt_path=FIXTURES / "filter-1.ckpt",
        **SAFELY,
    )
    assert {int(state["step"]) for state in runner.optimizers[0].state.values()} == {6}


def test_stored_states_open_and_continue():
    expected = stored("expected-1.pt")
    state = hsmc.FilterState.from_state_dict(stored("state-1.pt"))
    assert_close((state.t, state.mean, state.log_evidence), expected["state"])
    assert guided_filter().step(state, torch.nan).log_evidence.item() == pytest.approx(
        state.log_evidence.item()
    )
    state = hsmc.multilevel.MultilevelState.from_state_dict(stored("multilevel-state-1.pt"))
    assert_close((state.t, state.mean, state.log_evidence), expected["multilevel"])
    mlpf = hsmc.MultilevelFilter(hsmc.multilevel.OrnsteinUhlenbeck(), [8, 4])
    assert mlpf.step(state, torch.nan, 3.0).log_evidence.item() == pytest.approx(
        state.log_evidence.item()
    )


LAYERS = [
    ["core", "resampling"],
    ["laws", "distributions"],
    ["engines", "data"],
    ["importance", "models", "schedules", "gradients", "proposals", "moves"],
    ["filters"],
    ["homotopy", "multilevel", "conditional", "smoothing", "checking", "ensemble"],
    ["parameters", "distributed", "export", "tabulation", "training", "plot"],
]


def test_imports_point_one_way():
    order, root = [name for layer in LAYERS for name in layer], Path(hsmc.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        place = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(place):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert order.index(name.split(".")[0]) < order.index(place[0]), (path, name)
