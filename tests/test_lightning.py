"""The modules with Lightning's schedulers, callbacks, loss scaling and checkpoints."""

import copy
import math
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from gaussian_error import Gaussians
from lightning.pytorch import Callback, LightningDataModule, callbacks
from lightning.pytorch.plugins import MixedPrecision
from test_promises import FIXTURES, guided_filter, sampler
from test_promises import stored as stored_checkpoint
from test_training import SAFELY, batches, flat, guided, trainer
from torch.nn.utils.rnn import pack_sequence, pad_sequence
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset
from zoo import Driven, Scalar, Y

import torch_hsmc as hsmc
from torch_hsmc.training import FilterModule, ScheduleModule

GOOD, BAD = torch.tensor([Y[:2]]), torch.tensor([[0.0, math.inf]])


class Plateau(ReduceLROnPlateau):
    """Halves the rate at every reading but the first, and keeps the readings."""

    def __init__(self, optimizer):
        super().__init__(optimizer, factor=0.5, patience=0, threshold=1e3, threshold_mode="abs")
        self.readings = []

    def step(self, metrics):
        self.readings.append(float(metrics))
        super().step(metrics)


class Losses(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, module, outputs, *_):
        self.seen.append(outputs["loss"].item())


class Epochs:
    def __init__(self, *epochs):
        self.epochs = iter(epochs)

    def __iter__(self):
        yield from next(self.epochs)


def scheduled(**options):
    sampler = hsmc.HomotopySampler(Gaussians().path(), 8, schedule=hsmc.schedules.Learned(2))
    return ScheduleModule(sampler, **options)


@pytest.mark.parametrize("validates", [False, True])
def test_callbacks_read_the_mean_of_the_finite_batches(validates):
    stoppers = [
        callbacks.EarlyStopping(
            f"train/{name}", mode=mode, patience=4, check_on_train_epoch_end=not validates
        )
        for name, mode in (("loss", "min"), ("bound", "max"), ("ess", "max"))
    ]
    losses, data = Losses(), Epochs([BAD], [GOOD, 3 * GOOD, BAD], [BAD], [BAD, 2 * GOOD, GOOD])
    runner = trainer(max_epochs=4, callbacks=[losses, *stoppers])
    with pytest.warns(hsmc.InferenceWarning):
        runner.fit(
            FilterModule(guided(), scheduler=Plateau), data, batches(GOOD) if validates else None
        )
    assert runner.current_epoch == 4 and not runner.should_stop
    means = [np.mean(losses.seen[1:3]), np.mean(losses.seen[6:])]
    assert runner.lr_scheduler_configs[0].scheduler.readings == pytest.approx(means)
    for name, sign in (("loss", 1), ("loss_epoch", 1), ("bound", -1)):
        assert sign * runner.callback_metrics[f"train/{name}"].item() == pytest.approx(means[1])


@pytest.mark.parametrize("validates", [False, True])
def test_an_epoch_of_skipped_batches_uses_up_no_patience(validates):
    stopper = callbacks.EarlyStopping(
        "train/loss", min_delta=1e3, patience=1, check_on_train_epoch_end=not validates
    )
    runner, data = trainer(max_epochs=9, callbacks=stopper), Epochs([GOOD], [BAD], [BAD], [GOOD])
    with pytest.warns(hsmc.InferenceWarning):
        runner.fit(FilterModule(guided()), data, batches(GOOD))
    assert stopper.stopped_epoch == 3


@pytest.mark.parametrize(
    "options", [{}, {"truncate": 2}, {"objective": "elbo"}, {"objective": "supervised"}]
)
def test_series_of_unequal_length_count_only_their_real_steps(options):
    def logged(batch):
        torch.manual_seed(0)
        runner = trainer(max_epochs=1, num_sanity_val_steps=0)
        runner.fit(FilterModule(guided(), **options), batches(batch), batches(batch))
        return runner.callback_metrics

    series = [torch.tensor(Y[:length]) for length in (2, 3, 1)]
    padded = pad_sequence(series, batch_first=True)
    expected = logged({"y": padded, "states": padded, "lengths": torch.tensor([2, 3, 1])})
    for y in (series, pack_sequence(series, enforce_sorted=False)):
        assert_close(logged({"y": y, "states": y}), expected)
        if not options:
            assert_close(logged(y), expected)


def scaled_fit(module, data, scale, **options):
    scaler = torch.amp.GradScaler("cpu", init_scale=scale)
    before = flat(module)
    plugin = MixedPrecision("16-mixed", "cpu", scaler)
    trainer(max_epochs=1, plugins=plugin, accelerator="cpu", **options).fit(module, data)
    return flat(module) - before, scaler.get_scale()


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("options", [{}, {"truncate": 1}, {"objective": "inclusive-kl"}])
def test_scaling_saves_a_faint_gradient_through_accumulation_and_clipping(options, fused):
    class Exact(Scalar):
        def transition(self, x, ctx):
            return torch.distributions.Normal(self.a * x, 1.0)

    class Dim(Exact):
        def transition(self, x, ctx):
            a = self.a.clone()
            if a.requires_grad:  # As in a float16 layer whose gradients are small.
                a.register_hook(lambda g: (g * 2.0**-30).half().float() * 2.0**30)
            return torch.distributions.Normal(a * x, 1.0)

    for clip in (None, 1e-2):
        changes = []
        for model, scale in ((Exact(), 1.0), (Dim(), 2.0**30)):
            torch.manual_seed(0)
            module = FilterModule(
                guided(model),
                learn="model",
                optimizer=lambda p: torch.optim.SGD(p, 1.0, fused=fused),
                **options,
            )
            module.filter.proposal = hsmc.proposals.Proposal()
            both = {"accumulate_grad_batches": 2, "gradient_clip_val": clip}
            changes.append(scaled_fit(module, batches(GOOD, 2 * GOOD), scale, **both)[0])
        assert_close(*changes, rtol=5e-3, atol=1e-6)
        assert changes[0].norm() > 0.05 if clip is None else abs(changes[0].norm() - clip) < 1e-5


@pytest.mark.parametrize("fused", [False, True])
def test_an_overflow_lowers_the_scale_and_a_bad_batch_does_not(fused):
    def adam(parameters):
        return torch.optim.Adam(parameters, fused=fused)

    for options in ({}, {"truncate": 1}, {"objective": "inclusive-kl"}):
        module = FilterModule(guided(), optimizer=adam, **options)
        module.filter.proposal.head.weight.register_hook(lambda g: g * math.inf)
        change, scale = scaled_fit(module, batches(GOOD, GOOD), 2.0**16)
        assert scale == 2.0**14 and not change.any()
    module = FilterModule(guided(), optimizer=adam)
    with pytest.warns(hsmc.InferenceWarning, match="infinite at step 1") as caught:
        change, scale = scaled_fit(
            module, batches(BAD, GOOD, GOOD, GOOD), 4.0, accumulate_grad_batches=2
        )
    assert sum(w.category is hsmc.InferenceWarning for w in caught) == 1
    assert scale == 4 and change.abs().max().item() == pytest.approx(1e-3, rel=0.01)


def test_a_gradient_that_no_scale_mends_stops_the_run():
    module = scheduled(optimizer=lambda p: torch.optim.Adam(p, fused=True))
    module.sampler.schedule.log_steps.register_hook(lambda g: g * math.nan)
    with pytest.raises(hsmc.NumericalError, match="in a row"), pytest.warns(hsmc.InferenceWarning):
        scaled_fit(module, None, 4.0, num_sanity_val_steps=0)


class OwnFilter(FilterModule):
    def __init__(self, model, size=4, optimizer="sgd", extras=None, folder=None, hook=None):
        super().__init__(guided(model, int(size)), np.float64(0.5))


class OwnSchedule(ScheduleModule):
    def __init__(self, model, size=4, optimizer="sgd", extras=None, folder=None, hook=None):
        super().__init__(hsmc.HomotopySampler(model, size, schedule=hsmc.schedules.Learned(2)))
        self.save_hyperparameters(ignore="model")


@pytest.mark.parametrize(("kind", "model"), [(OwnFilter, Scalar), (OwnSchedule, Gaussians().path)])
def test_a_subclass_stores_its_plain_arguments_alone(kind, model, tmp_path):
    module = kind(model(), np.int64(6), "adam", {"widths": (1, 2)}, Path("runs"), math.sqrt)
    runner = trainer(max_steps=1, limit_val_batches=0)
    runner.fit(module, batches(GOOD))
    runner.save_checkpoint(tmp_path / "a.ckpt")
    stored = torch.load(tmp_path / "a.ckpt", weights_only=True)["hyper_parameters"]
    own = {"size": 6, "optimizer": "adam", "extras": {"widths": (1, 2)}, "folder": "runs"}
    assert own.items() <= stored.items() and not {"model", "hook"} & set(stored)
    loaded = kind.load_from_checkpoint(tmp_path / "a.ckpt", model=model(), weights_only=True)
    assert loaded.hparams.size == 6 and "model" not in loaded.hparams
    assert_close(loaded.state_dict(), module.state_dict())


class Covariates(LightningDataModule):
    def setup(self, stage):
        self.items = [{"y": y, "inputs": torch.ones(1, 2, 2)} for y in (BAD, GOOD, 2 * GOOD)]

    def train_dataloader(self):
        return batches(*self.items)

    def val_dataloader(self):
        return batches(self.items[1])


@pytest.mark.parametrize("stochastic", [False, True])
def test_weights_are_averaged_though_the_network_is_sized_on_first_use(stochastic):
    class Weights(Callback):
        def keep(self, trainer, module, *_):
            seen.append(flat(module))

    setattr(Weights, "on_train_epoch_start" if stochastic else "on_train_batch_end", Weights.keep)
    if stochastic:
        averaging = callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=1)
    elif hasattr(callbacks, "WeightAveraging"):
        averaging = callbacks.WeightAveraging()
    else:
        pytest.skip("WeightAveraging came with Lightning 2.6")
    seen, module = [], FilterModule(guided(Driven()), 0.01)
    with pytest.warns(hsmc.InferenceWarning):
        trainer(max_epochs=3, callbacks=[averaging, Weights()]).fit(module, Covariates())
    assert_close(flat(module), torch.stack(seen).mean(0))
    assert (seen[-1] - flat(module)).abs().max() > 1e-3
    assert all((units.table[:, 1] > 0).all() for units in module.filter.proposal.units.values())
    twin = copy.deepcopy(module).filter
    assert twin.proposal.model is twin.model is not module.filter.model


class Simulated(IterableDataset):
    def __iter__(self):
        for index in range(3):
            yield torch.randn(1, 2) + index + random.random() + np.random.rand()


class Fresh(LightningDataModule):
    def train_dataloader(self):
        return DataLoader(torch.randn(6, 2), 2, shuffle=True)


def outcome(runner):
    plateau = runner.lr_scheduler_configs[0].scheduler
    return flat(runner.lightning_module), plateau.readings, runner.global_step


SERIES = torch.arange(12.0).reshape(6, 2) / 6
FITS = {
    "shuffled": lambda: (DataLoader(SERIES, 2, shuffle=True), batches(GOOD)),
    "generator": lambda: (
        DataLoader(
            SERIES, 2, shuffle=True, generator=torch.Generator(SERIES.device).manual_seed(1)
        ),
    ),
    "simulated": lambda: (DataLoader(Simulated(), batch_size=None),),
    "fresh": lambda: (Fresh(),),
    "schedule": tuple,
}


# Lightning does not know that the module finds its place in the data, and the resumed fits leave
# out the callbacks that would write over the checkpoints.
@pytest.mark.filterwarnings("ignore:You're resuming", "ignore:Be aware that when using `ckpt_path`")
@pytest.mark.parametrize(
    ("data", "options"),
    [
        ("shuffled", {"max_epochs": 3}),
        ("shuffled", {"max_steps": 9, "val_check_interval": 1}),
        ("generator", {"max_steps": 9}),
        ("simulated", {"max_epochs": 3}),
        ("fresh", {"max_epochs": 3, "reload_dataloaders_every_n_epochs": 1}),
        ("schedule", {"max_epochs": 3, "limit_train_batches": 3}),
    ],
)
def test_a_resumed_run_repeats_an_unbroken_one(data, options, tmp_path):
    def fit(seed, path=None, **changes):
        torch.manual_seed(seed), random.seed(seed), np.random.seed(seed)
        module = FilterModule(hsmc.ParticleFilter(Scalar(), 4), 0.1, scheduler=Plateau)
        module = scheduled(scheduler=Plateau) if data == "schedule" else module
        runner = trainer(**{**options, **changes})
        runner.fit(module, *FITS[data](), ckpt_path=path, **SAFELY)
        return runner

    def saver(name, **when):
        return callbacks.ModelCheckpoint(tmp_path, name + "{step}", save_top_k=-1, **when)

    savers = [
        saver("batch", every_n_train_steps=1),
        saver("epoch", every_n_epochs=1, save_on_train_epoch_end=True),
        saver("validation", mode="max", save_on_train_epoch_end=False),
    ]
    unbroken = outcome(fit(0, callbacks=savers, enable_checkpointing=True))
    for steps in (3, 5):
        stopped = fit(0, max_steps=steps)
        torch.rand(1)
        stopped.save_checkpoint(tmp_path / f"stoppedstep={steps}.ckpt")
    for path in sorted(tmp_path.glob("*=[1356].ckpt")):
        resumed = outcome(fit(1, path))
        assert torch.equal(resumed[0], unbroken[0]) and resumed[1:] == unbroken[1:], path.name


@pytest.mark.filterwarnings("ignore:You're resuming")
@pytest.mark.parametrize("name", ["filter", "schedule"])
def test_a_stored_checkpoint_of_format_2_resumes_in_its_epoch(name):
    """Each was saved after 4 steps, one batch into the second epoch of three batches."""
    drawn, stored = [], stored_checkpoint(f"{name}-2.ckpt")

    class Draws(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            drawn.append((trainer.current_epoch, index, torch.get_rng_state()))

    module = FilterModule(guided_filter(), scheduler=Plateau)
    module = module if name == "filter" else ScheduleModule(sampler(), scheduler=Plateau)
    losses, path = Losses(), FIXTURES / f"{name}-2.ckpt"
    runner = trainer(max_epochs=2, limit_train_batches=3, callbacks=[Draws(), losses])
    runner.fit(module, DataLoader(SERIES, 2, shuffle=True), ckpt_path=path, **SAFELY)
    assert stored["torch_hsmc_format"] == 2 and [place[:2] for place in drawn] == [(1, 1), (1, 2)]
    assert torch.equal(drawn[0][2], stored["torch_hsmc_random"][0]["now"]["cpu"].cpu())
    mean = (stored["torch_hsmc_tally"]["sums"]["loss"] + sum(losses.seen)) / 3
    assert outcome(runner)[1][1:] == pytest.approx([mean])
