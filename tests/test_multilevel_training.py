"""Gradients, training, compilation and devices of the multilevel filter."""

import copy

import lightning
import multilevel_exact as exact
import pytest
import torch
from checks import assert_mean, assert_unbiased
from test_multilevel import UNEVEN, Forced, Y, copies, forced_filter, ou
from torch.utils.data import DataLoader

import torch_hsmc as hsmc
from torch_hsmc.filters.recording import Outputs, Recorder
from torch_hsmc.multilevel import level as level_module


def replicated(runs):
    """OU with parameters of its own for each run, so that one backward gives every gradient."""
    values = {"theta": 1.2, "mu": 0.2, "sigma": 0.5, "tau": 0.2**0.5}
    return ou(**{name: torch.full((runs,), value) for name, value in values.items()})


def gradient(value, model):
    return torch.stack(torch.autograd.grad(value.sum(), list(model.parameters())), -1)


def score(level):
    model = ou()
    return gradient(exact.ou(model, Y, UNEVEN, level).log_evidence, model)


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
def test_the_gradient_is_the_kalman_score(coupling):
    model = replicated(300)
    mlpf = hsmc.MultilevelFilter(model, [1000, 800, 400, 200], coupling=coupling, ess_threshold=0.9)
    assert_mean(gradient(mlpf(Y, UNEVEN).log_evidence, model), score(3), within=0.07)


@pytest.mark.not_native
def test_the_gradient_through_checkpointed_substeps_is_that_of_the_same_noise():
    model = ou().double()
    mlpf = hsmc.MultilevelFilter(model, [20, 20], coarsest=7, ess_threshold=0, checkpoint=1)

    def evidence():
        torch.manual_seed(0)
        return mlpf(Y[:2], UNEVEN[:2]).log_evidence

    (found,) = torch.autograd.grad(evidence(), model.log_sigma)
    with torch.no_grad():
        low = evidence()
        model.log_sigma += 1e-7
        assert found.item() == pytest.approx((evidence() - low).item() / 1e-7, rel=1e-4)


def test_training_recovers_the_parameters_of_ou():
    truth = ou(theta=1.0, mu=0.5, sigma=0.8, tau=0.3, x0=2.5)
    times = (0.1 + 0.6 * torch.rand(256, 6)).cumsum(-1)
    y, model = truth.simulate(times)[1], ou(theta=0.5, mu=0.0, sigma=0.4, tau=0.6, x0=2.5)
    data = [{"y": y[i], "times": times[i], "lengths": 6 - i % 2} for i in range(len(y))]
    module = hsmc.training.FilterModule(
        hsmc.MultilevelFilter(model, [96, 32], coarsest=2, coupling="sorted"),
        lr=0.1,
        scheduler=lambda optimiser: torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 80),
    )
    trainer = lightning.Trainer(max_steps=80, accelerator="cpu", barebones=True)
    trainer.fit(module, DataLoader(data, batch_size=64, shuffle=True))
    for name in ("theta", "mu", "sigma", "tau"):
        assert getattr(model, name).item() == pytest.approx(getattr(truth, name).item(), abs=0.15)
    (predicted,) = trainer.predict(module, DataLoader(data[:3], batch_size=3))
    assert predicted["mean"].shape == predicted["ess"].shape == (3, 6)


@pytest.mark.not_native
@torch.no_grad()
def test_compiled_substeps_give_the_eager_answer_and_serve_every_level():
    def run(sizes, compile):
        torch.manual_seed(0)
        options = {"coarsest": 2, "ess_threshold": 0, "compile": compile}
        mlpf = hsmc.MultilevelFilter(model, sizes, **options)
        return mlpf.run_level(len(sizes) - 1, mlpf.prepare(Y, UNEVEN), mlpf.start(), Outputs()).mean

    model, graphs = Forced(), torch._dynamo.utils.counters["stats"]
    before = graphs["unique_graphs"]
    for sizes in ([1, 300], [1, 1, 1, 70]):
        assert torch.allclose(run(sizes, "inductor"), run(sizes, False), atol=1e-5)
    assert graphs["unique_graphs"] == before + 1


@pytest.mark.slow
def test_a_compiled_particle_filter_has_the_kalman_score_at_a_fine_level():
    model = replicated(100)
    pf = hsmc.ParticleFilter(model.at_level(5, UNEVEN), 500, gradient="stop-gradient", compile=True)
    assert_mean(gradient(pf(Y).log_evidence, model), score(5), within=0.1)


@pytest.mark.not_native
@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
@torch.no_grad()
def test_a_whole_step_traces_to_a_graph_that_does_not_grow_with_the_level(coupling, monkeypatch):
    sizes, plain = [], Recorder.__call__

    def count(graph, _):
        sizes.append(sum(len(part.graph.nodes) for part in graph.modules()))
        return graph

    traced = torch.compile(plain, backend=count, fullgraph=True, dynamic=False)

    def call(turn, carry, row):
        paired = isinstance(turn.owner, level_module.LevelFilter) and turn.layout.batch[0] == 2
        return (traced if paired and carry is not None else plain)(turn, carry, row)

    monkeypatch.setattr(Recorder, "__call__", call)
    mlpf = hsmc.MultilevelFilter(Forced(), [50, 50], coarsest=6, coupling=coupling)
    result = mlpf(copies(Y[:2], 100), UNEVEN[:2])
    assert_unbiased(result.log_evidence, forced_filter(Y[:2], UNEVEN[:2], 7).log_evidence)
    assert 0 < sum(sizes) < 600  # Unrolled, its 192 substeps would take thousands.
    torch._dynamo.reset()


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
def test_nothing_is_read_back_without_validation(coupling):
    model, y = ou().to("meta"), torch.zeros(3, 2, device="meta")
    mlpf = hsmc.MultilevelFilter(model, [4, 4], coupling=coupling, validate=False)
    single = hsmc.ParticleFilter(ou().at_level(1, [1.0, 2.0]), 4, validate=False).to("meta")
    for result in (mlpf(y, [1.0, 2.0], lengths=[1, 2, 2]), single(y)):
        result.log_evidence.sum().backward()
    assert model.mu.grad.is_meta and single.model.model.mu.grad.is_meta


@torch.no_grad()
def test_a_copy_repeats_a_seeded_run_and_every_option_changes_it():
    def run(mlpf):
        torch.manual_seed(1)
        return mlpf(Y, UNEVEN).mean

    model = hsmc.multilevel.NonlinearDiffusion()
    plain = hsmc.MultilevelFilter(model, [50, 50])
    assert torch.equal(run(plain), run(copy.deepcopy(plain)))
    changes = {"coupling": "sorted", "scheme": "milstein", "coarsest": 1, "ess_threshold": 1.0}
    changes["resampler"] = "multinomial"
    for name, value in {**changes, "gradient": "soft"}.items():
        changed = hsmc.MultilevelFilter(model, [50, 50], **{name: value})
        assert not torch.allclose(run(plain), run(changed)), name
    assert run(plain.double()).dtype == torch.float64


def test_a_forecast_has_the_moments_of_the_finest_level():
    model, later = ou(), [UNEVEN[-1].item() + 0.4, UNEVEN[-1].item() + 1.5]
    mlpf = hsmc.MultilevelFilter(model, [400, 200, 200], resampler="stratified")
    with torch.no_grad():
        found = mlpf.forecast(mlpf(copies(Y, 100), UNEVEN).state, later)
        y, times = torch.cat([Y, torch.full((2,), torch.nan)]), [*UNEVEN.tolist(), *later]
        truth = exact.ou(model, y, torch.tensor(times), 2)
    paths = (found.log_weights.exp().unsqueeze(-1) * found.observations).sum(0)
    for mean in (found.mean, paths):
        assert_mean(mean, truth.mean[-2:], within=0.03)
    assert_mean(found.variance, truth.variance[-2:], within=0.02)


def test_windows_of_a_multilevel_filter_cover_the_series():
    model, found = ou(), []
    for truncate in (None, 2):
        module = hsmc.training.FilterModule(
            hsmc.MultilevelFilter(model, [300, 50]), truncate=truncate
        )
        batch = {"y": copies(Y, 20), "times": UNEVEN, "lengths": torch.tensor([4, 3] * 10)}
        found.append(torch.stack([module.training_step(batch).detach() for _ in range(10)]))
    assert_mean(found[0] - found[1], 0.0, within=0.03)
