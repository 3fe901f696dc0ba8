"""The Lightning modules."""

import copy
import logging
import math
import sys
import warnings
from inspect import signature

import lightning
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from gaussian_error import Gaussians
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset
from zoo import Chain, Driven, Pulled, Scalar, Y

import torch_hsmc as hsmc
from torch_hsmc import moves, proposals, schedules
from torch_hsmc.training import FilterModule, ScheduleModule

logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    device = torch.get_default_device().type
    return lightning.Trainer(
        **{"enable_checkpointing": False, "accelerator": device, "devices": 1, **quiet, **options}
    )


# Lightning 2.5 takes no such argument.
SAFELY = (
    {"weights_only": True} if "weights_only" in signature(lightning.Trainer.fit).parameters else {}
)


def batches(*items):
    return DataLoader(list(items), batch_size=None)


def guided(model=None, size=8, **options):
    model = model or Scalar()
    return hsmc.ParticleFilter(model, size, proposal=proposals.Neural(model, hidden=8), **options)


def flat(module):
    return torch.cat([p.detach().flatten().clone() for p in module.parameters()])


def test_every_stage_runs_and_logs_the_bound_a_step():
    model, y = Scalar(), torch.tensor([Y, Y])
    module, runner = (
        FilterModule(hsmc.ParticleFilter(model, 20_000), lr=1e-9),
        trainer(max_epochs=1),
    )
    ragged = {"y": y, "lengths": torch.tensor([2, 6])}
    exact = model.exact().kalman(**ragged).log_evidence
    runner.fit(module, DataLoader(TensorDataset(y)), batches(ragged))
    assert runner.callback_metrics["train/bound"].item() == pytest.approx(
        exact[1].item() / 6, abs=0.02
    )
    assert 1000 < runner.callback_metrics["train/ess"] < 20_000
    for stage, call in (("val", runner.validate), ("test", runner.test)):
        logged = call(module, batches(ragged, y[:1, :2]), verbose=False)[0]
        assert logged[f"{stage}/bound"] == pytest.approx(
            (exact.sum() + exact[0]).item() / 10, abs=0.02
        )
    assert_close(
        runner.predict(module, batches(ragged))[0]["log_evidence"],
        exact.detach().cpu(),
        atol=0.1,
        rtol=0,
    )


@pytest.mark.parametrize("learn", ["all", "model", "proposal"])
def test_only_what_is_asked_for_is_trained(learn):
    pf = guided()
    before = flat(pf.model), flat(pf.proposal)
    trainer(max_steps=2).fit(FilterModule(pf, learn=learn), batches(torch.tensor([Y])))
    assert torch.equal(before[0], flat(pf.model)) == (learn == "proposal")
    assert torch.equal(before[1], flat(pf.proposal)) == (learn == "model")


def test_the_bounds_have_their_exact_values():
    model, y = Scalar(), torch.tensor(Y[:2]).expand(200, 2)
    variances = torch.tensor([1.3**2, 0.69**2 * 1.3**2 + 1.12**2])
    means = torch.tensor([0.5, 0.69 * 0.5])
    elbo = (
        dist.Normal(0.89 * means, 0.78).log_prob(y[0]) - 0.89**2 * variances / (2 * 0.78**2)
    ).mean()
    pf = hsmc.ParticleFilter(model, 4, ess_threshold=1)
    runs = torch.stack([-FilterModule(pf, objective="elbo").training_step(y) for _ in range(50)])
    assert_mean(runs, elbo, within=0.06)
    values = []
    for module in (
        FilterModule(pf, objective="iwae"),
        FilterModule(hsmc.ParticleFilter(model, 4, ess_threshold=0)),
    ):
        torch.manual_seed(1)
        values.append(module.training_step(y))
    assert values[0] == values[1] and pf.selection.threshold == 1


class Linear(proposals.Proposal):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(3))

    def transition(self, x, y, ctx):
        return dist.Normal(self.weights[0] * x + self.weights[1] * y, self.weights[2].exp())


def decaying(steps):
    return lambda optimizer: torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)


def test_the_inclusive_objective_finds_the_optimal_proposal_and_the_model():
    model = Scalar(0.3)
    pf = hsmc.ParticleFilter(model, 64, proposal=Linear(), gradient="stop-gradient")
    module = FilterModule(pf, 0.08, objective="inclusive-kl", scheduler=decaying(80))
    trainer(max_steps=80).fit(module, DataLoader(Scalar().simulate(3, (10_240,))[1], 128))
    variance = 1 / (1 / 1.12**2 + 0.89**2 / 0.78**2)
    best = [variance * 0.69 / 1.12**2, variance * 0.89 / 0.78**2, math.log(variance) / 2]
    assert pf.proposal.weights.tolist() == pytest.approx(best, abs=0.05)
    assert model.a.item() == pytest.approx(0.69, abs=0.05)


def test_the_supervised_loss_is_the_squared_error_and_trains():
    states, y = Scalar().simulate(4, (2000,))
    pf = hsmc.ParticleFilter(Scalar(-0.3), 64, gradient="stop-gradient")
    module = FilterModule(pf, 0.1, objective="supervised", scheduler=decaying(40))
    exact = (pf.model.exact().kalman(y).mean - states).square().mean()
    assert module.training_step({"y": y, "states": states}).item() == pytest.approx(
        exact.item(), rel=0.15
    )
    data = [{"y": a, "states": b} for a, b in zip(y, states, strict=True)]
    trainer(max_steps=40).fit(module, DataLoader(data, 200))
    best, reached = (
        (m.exact().kalman(y).mean - states).square().mean() for m in (Scalar(), pf.model)
    )
    assert reached - best < (exact - best) / 10


def test_truncation_cuts_the_gradient_between_windows():
    pf, batch = hsmc.ParticleFilter(Scalar(), 8), {"y": torch.tensor([Y, Y]), "lengths": [2, 6]}
    torch.manual_seed(1)
    loss = FilterModule(pf, truncate=4).training_step(batch)
    torch.manual_seed(1)
    first = pf(batch["y"][:, :4], lengths=[2, 4])
    second = pf(batch["y"][:, 4:], lengths=[0, 2], state=first.state.detach())
    by_hand = -(first.log_factors.sum() + second.log_factors.sum()) / 8
    assert_close(*((value, torch.autograd.grad(value, pf.model.a)) for value in (loss, by_hand)))


@pytest.mark.parametrize("bad", [math.inf, 1e30])
def test_a_non_finite_batch_never_reaches_the_weights(bad):
    good, weights = torch.tensor([Y]), []
    for extra in ([], [torch.tensor([[0.0, bad]])]):
        torch.manual_seed(0)
        pf = guided()
        with pytest.warns(hsmc.InferenceWarning) if extra else torch.enable_grad():
            trainer(max_epochs=1).fit(FilterModule(pf), batches(good, *extra))
        weights.append(flat(pf))
    assert torch.equal(*weights)


def test_training_that_only_fails_stops():
    with (
        pytest.raises(hsmc.NumericalError, match="infinite at step 0"),
        pytest.warns(hsmc.InferenceWarning),
    ):
        trainer(max_steps=99).fit(FilterModule(guided()), batches(torch.tensor([[math.inf]])))


def test_only_a_users_own_validation_step_is_said_to_lack_data():
    class Own(FilterModule):
        def validation_step(self, batch):
            pass

    module, data = FilterModule(guided()), batches(torch.tensor([Y]))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*validation_step")
        trainer(max_steps=1).fit(module, data)
    assert "val/bound" in trainer().validate(module, data, verbose=False)[0]
    with pytest.warns(UserWarning, match="You defined a `validation_step`"):
        trainer(max_steps=1).fit(Own(guided()), data)


def test_a_number_that_the_command_line_read_as_complex_must_be_real():
    assert hsmc.models.StochasticVolatility(0.8 + 0j).phi.item() == pytest.approx(0.8)
    with pytest.raises(ValueError, match="phi must be real"):
        hsmc.models.StochasticVolatility(0.8 + 1j)


def test_a_barebones_trainer_is_given_no_metrics():
    data = batches(torch.tensor([Y]))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*barebones")
        runner = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
        runner.fit(FilterModule(guided()), data, data)
    assert runner.global_step == 1


def test_a_checkpoint_loads_with_weights_only_and_resumes(tmp_path):
    def build():
        pf = guided(Driven())  # Sized on first use, so the checkpoint must size it too.
        return FilterModule(
            pf, optimizer=lambda p: torch.optim.SGD(p, 1e-3, 0.9), scheduler=decaying(4)
        )

    data, path = (
        batches({"y": torch.tensor([Y]), "inputs": torch.ones(1, 6, 2)}),
        tmp_path / "a.ckpt",
    )
    first, runner = build(), trainer(max_steps=2)
    runner.fit(first, data)
    runner.save_checkpoint(path)
    loaded = FilterModule.load_from_checkpoint(path, filter=guided(Driven()), weights_only=True)
    assert_close(loaded.state_dict(), first.state_dict())
    second, runner = build(), trainer(max_steps=4)
    runner.fit(second, data, ckpt_path=path, **SAFELY)
    assert runner.optimizers[0].param_groups[0]["lr"] == pytest.approx(0)
    assert 0 < (flat(second) - flat(first)).abs().max() < 0.2


def test_mixed_precision_spares_the_weights_and_the_evidence():
    model = hsmc.models.LinearGaussian(*[torch.eye(2)] * 4, torch.full((2,), 1000.0), torch.eye(2))
    y, pf = model.simulate(5, (4,))[1], guided(model, 2000)
    runner = trainer(max_steps=2, precision="bf16-mixed")
    runner.fit(FilterModule(pf, lr=1e-4), batches(y))
    found = runner.predict(FilterModule(pf), batches(y))[0]["log_evidence"]
    assert_close(found, model.kalman(y).log_evidence.cpu(), atol=0.6, rtol=0)


@pytest.mark.parametrize(
    "build",
    [
        lambda model: hsmc.ParticleFilter(model, 16, proposal=proposals.Laplace(model)),
        lambda model: hsmc.ParticleFilter(model, 16, move="hmc", ess_threshold=1),
        lambda model: hsmc.HomotopyFilter(model, 16, schedule=schedules.Linear(2)),
    ],
)
def test_validation_has_gradients_for_moves_and_proposals(build):
    bounds = []
    for inference_mode in (True, False):
        torch.manual_seed(0)
        module = FilterModule(build(Scalar()))
        bounds.append(
            trainer(inference_mode=inference_mode).validate(
                module, batches(torch.tensor([Y])), verbose=False
            )
        )
    assert bounds[0][0] == pytest.approx(bounds[1][0], abs=1e-3)


@pytest.mark.parametrize("emission", ["bernoulli", "normal"])
@pytest.mark.parametrize("kind", ["VRNN", "DeepMarkov"])
def test_deep_models_learn_a_ragged_batch(kind, emission):
    model = getattr(hsmc.models, kind)(3, 2, 8, emission=emission)
    pf = hsmc.ParticleFilter(model, 4, proposal=getattr(proposals, f"{kind}Guide")(model))
    y, lengths = torch.eye(3).repeat(8, 2, 1)[:, :4], torch.tensor([2, 4] * 4)
    with torch.no_grad():
        # The same evidence from the guide on a padded batch as from the model alone, unpadded.
        pf.num_particles = 500
        padded = pf(y.repeat(4, 1, 1), lengths=lengths.repeat(4)).log_evidence[::2]
        alone = hsmc.ParticleFilter(model, 200_000)(y[0, :2]).log_evidence
        assert_mean((padded - alone).exp(), 1.0, within=0.15)
        pf.num_particles = 4
    runner = trainer(max_steps=60, gradient_clip_val=1.0)
    runner.fit(
        FilterModule(pf, 0.03, scheduler=decaying(60)), batches({"y": y, "lengths": lengths})
    )
    unconditional = -3 * (0.6365 if emission == "bernoulli" else 0.667)
    assert runner.callback_metrics["train/bound"] > unconditional + 0.2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FilterModule(Scalar()), "must be a filter"),
        (lambda: FilterModule(guided(), objective="fivo"), "not known"),
        (lambda: FilterModule(guided(gradient="marginal")), "inclusive-kl"),
        (
            lambda: FilterModule(hsmc.HomotopyFilter(Scalar(), 4), objective="iwae"),
            "ParticleFilter",
        ),
        (lambda: FilterModule(guided()).training_step((Y, Y)), "ambiguous"),
        (lambda: FilterModule(guided(), objective="supervised").training_step({"y": Y}), "states"),
        (
            lambda: FilterModule(hsmc.ParticleFilter(Chain(), 4), objective="elbo").training_step(
                {"y": [1]}
            ),
            "rsample",
        ),
        (
            lambda: FilterModule(
                hsmc.ParticleFilter(Scalar(), 4, proposal=Pulled()), learn="proposal"
            ).configure_optimizers(),
            "nothing to train",
        ),
    ],
)
def test_bad_set_ups_name_the_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_learned_schedule_is_monotone_reaches_tiny_steps_and_reads_out_at_another_m():
    schedule = schedules.Learned(8)
    with torch.no_grad():
        for _ in range(20):
            schedule.log_steps.normal_(std=10)
            for h in (schedule(), schedule(3), schedule(50)):
                assert h[0] == 0 and h[-1] == 1 and (h.diff() >= 0).all()
        schedule.log_steps.copy_(2.0 * torch.arange(8))
        assert 0 < schedule()[1] < 1e-6
        assert_close(schedule(16)[::2], schedule(), rtol=1e-4, atol=0)


@pytest.mark.slow
def test_a_learned_schedule_nears_the_best_variance():
    problem, schedule = Gaussians(10.0, 0.1, 4), schedules.Learned(16)
    trainer(max_steps=500).fit(
        ScheduleModule(
            hsmc.HomotopySampler(problem.path(), 256, schedule=schedule, move=moves.Independent(1))
        )
    )
    variance = schedules.predicted_variance(problem.log_mass, schedule)
    print(f"# N·Var {variance:.2f}")
    assert variance < 1.5 * 8.48


@pytest.mark.filterwarnings("ignore:The cloud may not have reached")  # Before it is trained.
def test_step_sizes_and_a_base_are_learned_too():
    class Base(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.numbers = torch.nn.Parameter(torch.zeros(2))

        def forward(self):
            return dist.Normal(self.numbers[0], self.numbers[1].exp())

    path = hsmc.TemperedPath(Base(), log_target=lambda x: -2 * (x - 2) ** 2)
    sampler = hsmc.HomotopySampler(copy.deepcopy(path), 256, schedule=schedules.Linear(2))
    trainer(max_steps=80).fit(ScheduleModule(sampler, 0.1, learn_base=True, scheduler=decaying(80)))
    assert sampler.path.base.numbers.tolist() == pytest.approx([2, math.log(0.5)], abs=0.1)

    options = {"schedule": schedules.Linear(4), "move": moves.Unadjusted(0.05), "ess_threshold": 0}
    sampler, exact = hsmc.HomotopySampler(path, 256, **options), math.log(math.pi / 2) / 2

    def error():
        return torch.stack([sampler().log_evidence - exact for _ in range(40)]).square().mean()

    before = error()
    trainer(max_steps=60).fit(ScheduleModule(sampler, 0.1))
    assert error() < before / 2 and not path.base.numbers.any()


def test_a_schedule_and_a_proposal_train_inside_the_homotopy_filter():
    model = Scalar(q=3.0, r=0.05, s0=3.0)
    y = model.simulate(2, (16,))[1]
    exact = model.exact().kalman(y).log_evidence.detach()
    for options in (
        {"schedule": schedules.Learned(4)},
        {"schedule": [0, 1], "proposal": proposals.Neural(model)},
    ):
        hf = hsmc.HomotopyFilter(model, 64, move="independent", **options)
        before = (hf(y.expand(10, 16, 2)).log_evidence - exact).square().mean()
        trainer(max_steps=40).fit(FilterModule(hf, 0.05, learn="proposal"), batches(y))
        after = (hf(y.expand(10, 16, 2)).log_evidence - exact).square().mean()
        print(f"# squared error {before:.3f} before, {after:.3f} after")
        assert after < before / 2


@pytest.mark.skipif(
    lightning.__version__ == "2.5.0" and sys.version_info[:3] == (3, 13, 0),
    reason="this Lightning passes argparse an argument that this Python lacks",
)
# LightningCLI gives each run a folder of its own, and calls what jsonargparse has deprecated.
@pytest.mark.filterwarnings("ignore:The dirpath has changed")
@pytest.mark.filterwarnings("ignore::DeprecationWarning:lightning.pytorch.cli")
def test_the_command_line_trains_and_resumes(tmp_path, monkeypatch):
    import train

    monkeypatch.setattr("sys.argv", ["train.py"])
    config = train.__file__.replace(".py", ".yaml")
    common = ["fit", "--config", config, f"--trainer.default_root_dir={tmp_path}"]
    common += ["--trainer.limit_train_batches=2", "--trainer.limit_val_batches=1"]
    common += ["--trainer.log_every_n_steps=1"]
    cli = train.main([*common, "--trainer.max_epochs=1"])
    assert cli.model.filter.model.phi.item() != pytest.approx(0.8, abs=1e-4)
    saved = cli.trainer.checkpoint_callback.best_model_path
    assert torch.load(saved, weights_only=True)["global_step"] == 2
    assert (
        train.main([*common, "--trainer.max_epochs=2", f"--ckpt_path={saved}"]).trainer.global_step
        == 4
    )
