"""Running any function of one particle on the native engine, outside a filter."""

import torch

from torch_hsmc.core.population import Population
from torch_hsmc.core.tree import tree_map
from torch_hsmc.engines.native.recipe import Measures, Recipe
from torch_hsmc.engines.native.runner import Runner
from torch_hsmc.laws.switches import unvalidated


def natively(function, *inputs, batch_dims=0):
    """`function(*inputs)`, a dict of tensors, for inputs and results `(N, *batch, ...)`."""
    frame = inputs[0].shape[: 1 + batch_dims]

    def mutate(parents, row, size):
        found = function(*[x.clone() for x in parents["given"].values()])
        return {"given": parents["given"], "found": found}, torch.zeros(()), {}

    with torch.no_grad(), unvalidated():
        with torch.random.fork_rng([]):
            like = function(*[x[:2].clone() for x in inputs])
        room = tree_map(lambda leaf: leaf[:1].expand(frame[0], *leaf.shape[1:]), like)
        before = Population({"given": dict(enumerate(inputs)), "found": room}, torch.zeros(frame))
        recipe = Recipe(mutate, lambda *_: Measures(None, None, None), (), "systematic", 0.0, None)
        runner = Runner(recipe, tuple(frame), torch.float32, 0, {})
        return runner.advance(before, {"t": torch.zeros(1)}, None, 9).population.particles["found"]
