"""A native run under gradients, and an eager one with the same noise and ancestors."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_hsmc as hsmc
from torch_hsmc.core.tracing import tracing
from torch_hsmc.core.tree import join, leaves
from torch_hsmc.engines.native.trace import Unsupported
from torch_hsmc.filters.native_gradient import LearningSteps


class Draws(TorchDispatchMode):
    """Gives each of torch's draws to `revise`."""

    def __init__(self, revise):
        super().__init__()
        self.revise = revise

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out = func(*args, **(kwargs or {}))
        return self.revise(out) if torch.Tag.nondeterministic_seeded in func.tags else out


class Noting(hsmc.ParticleFilter):
    """Its particles carry the draws that made them."""

    def mutate(self, parents, step):
        if tracing() and parents["state"] is None:
            raise Unsupported("both twins take the first step eagerly, even if it has no gradient")
        draws = {}

        def note(drawn):
            draws[len(draws)] = drawn.clone().reshape(*step.frame.shape, -1)
            return drawn

        with Draws(note):
            made = super().mutate(parents, step)
        if tracing():
            return made._replace(particles={**made.particles, "draws": draws})
        assert parents["state"] is None, "a later step was eager"
        with torch.random.fork_rng([]), Draws(note):
            draws.clear()
            super().mutate(made.particles, step)
        return made._replace(particles={**made.particles, "draws": draws})


class Repeating(hsmc.ParticleFilter):
    """Makes the draws of `past` after the first step."""

    def mutate(self, parents, step):
        if parents["state"] is None:
            return super().mutate(parents, step)
        noted = iter(self.past.particles["others"]["draws"].values())
        with Draws(lambda drawn: drawn.copy_(next(noted)[self.done].reshape(drawn.shape))):
            made = super().mutate(parents, step)
        self.done += 1
        return made


def twinned(model, size, run, **options):
    """`run(filter)` natively, and eagerly."""
    pasts, summarise = [], LearningSteps._summarise
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            LearningSteps, "_summarise", lambda s, o: pasts.append(o.history) or summarise(s, o)
        )
        torch.manual_seed(3)
        found = run(Noting(model, size, compile="native", **options))
    twin = Repeating(model, size, resampler=lambda _: twin.past.ancestors[twin.done], **options)
    with torch.no_grad():
        twin.past, twin.done = join(pasts), 0
    torch.manual_seed(3)
    return found, run(twin)


def gradients(outputs, inputs):
    """Those of a fixed random mixture of all the floats in `outputs`."""
    generator = torch.Generator().manual_seed(5)
    parts = [x for x in leaves(outputs) if x.is_floating_point()]
    total = sum((x * torch.randn(x.shape, generator=generator)).sum() for x in parts)
    return torch.autograd.grad(total, list(inputs))
