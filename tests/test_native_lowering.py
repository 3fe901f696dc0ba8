"""Generated code against eager torch, on each kind of operation and on random small programs."""

import math
import random

import pytest
import torch
from natively import natively
from torch import linalg
from torch.nn import functional
from torch.testing import assert_close

from torch_hsmc.engines.native.trace import Unsupported

generator = torch.Generator().manual_seed(1)
THETA = torch.randn(2, 3, 4, generator=generator)  # For a batch of shape (2, 3).
TABLE, MATRIX = torch.randn(6, 20, generator=generator), torch.randn(4, 4, generator=generator)


def positive(x):
    return x[..., :3, None] * x[..., None, :3] + torch.eye(3)


def general(x):
    return x[..., :3, None] * x[..., None, 1:] + 4 * torch.eye(3).roll(1, 0)


def filled(x):
    out = torch.eye(2).repeat(*x.shape[:-1], 1, 1)
    out[..., 0, 1] = x[..., 0]
    out[..., 1, :] += x[..., 2:]
    return out


def aliased(x):
    view = x[..., 1:3]
    x.mul_(2)
    view -= THETA[..., :2]
    x[x < -1] = 9.5
    return x + view.sum(-1, keepdim=True)


def overwritten(x):
    shared = torch.ones(4)
    first = x * shared
    shared += 2
    return first + x * shared


def label(x, count):
    return (x[..., 0].abs() * 97).long() % count


CELL = torch.nn.GRUCell(4, 2).requires_grad_(False)

KINDS = {
    "views": {
        "batched parameters": lambda x: x * THETA[..., 1, None] + THETA[0, :, 2:3] - THETA[1, 2],
        "transposed": lambda x: x.unflatten(-1, (2, 2)).mT.reshape(x.shape),
        "particles last": lambda x: (x.movedim(0, -1) * THETA[..., None]).movedim(-1, 0),
        "joined": lambda x: torch.cat([x, THETA.expand_as(x), torch.zeros_like(x)], -1).exp(),
        "stacked": lambda x: torch.stack([x[..., 0], torch.ones_like(x[..., 0])], 0).sum(0),
        "rolled": lambda x: x.roll(1, -1) * x.flip(-1),
        "triangle": lambda x: positive(x).tril() + x[..., 1:].diag_embed(),
        "padded": lambda x: functional.pad(x, (1, 2)),
        "listed": lambda x: x[..., [3, 0, 0]],
        "filled": filled,
        "aliased": aliased,
        "overwritten": overwritten,
        "constant": lambda x: torch.full_like(x, 0.3),
    },
    "reductions": {
        "sum": lambda x: x.sum(-1) + x.unflatten(-1, (2, 2)).mean((-1, -2)) + x.prod(-1),
        "count": lambda x: (x > 0).sum(-1),
        "extremes": lambda x: x.amax(-1) - x.amin(-1) + x.max(-1).values * x.min(-1).indices,
        "arguments": lambda x: x.argmax(-1) + 4 * x.argmin(-1),
        "truth": lambda x: (x > 0).any(-1) ^ (x.double() < 1).all(-1),
        "logsumexp": lambda x: x.masked_fill(x < 0.5, -math.inf).logsumexp(-1),
        "softmax": lambda x: x.softmax(-1) + x.log_softmax(-1),
        "scans": lambda x: x.cumsum(-1) + x.cumprod(-1),
        "norms": lambda x: x.norm(dim=-1) + x.norm(1, -1) + linalg.vector_norm(x, math.inf, -1),
    },
    "algebra": {
        "products": lambda x: x @ MATRIX + (x @ MATRIX[0])[..., None],
        "batched": lambda x: (general(x) @ x[..., :3, None])[..., 0],
        "einsum": lambda x: torch.einsum("nabi,abi->nab", x, THETA),
        "linear": lambda x: functional.linear(x, MATRIX, MATRIX[1]),
        "cholesky": lambda x: linalg.cholesky(positive(x)),
        "upper": lambda x: linalg.solve_triangular(
            positive(x).triu(), general(x), upper=True, left=False
        ),
        "cholesky_solve": lambda x: torch.cholesky_solve(general(x), linalg.cholesky(positive(x))),
        "solve": lambda x: linalg.solve(general(x), positive(x)),
        "solve a vector": lambda x: linalg.solve(general(x), x[..., 1:]),
        "inverse": lambda x: linalg.inv(general(x)),
    },
    "networks": {
        "gru": lambda x: CELL(x.flatten(0, 2), x.flatten(0, 2)[:, :2]).view(*x.shape[:3], 2),
        "dense": lambda x: (torch.cat([x, x.sin()[..., :2]], -1) @ TABLE).tanh() @ TABLE.T[:, 1:],
        "from the left": lambda x: (TABLE.T @ x.repeat(1, 1, 1, 3).unflatten(-1, (6, 2))).tanh(),
        "by series": lambda x: (x[..., None, :] @ (THETA[..., None] * TABLE[0, :13]).sin()).squeeze(
            -2
        ),
        "rows": lambda x: (
            torch.where(TABLE[0] > x[..., :1], x.repeat(1, 1, 1, 5), 0.3)[..., 3:].double().cos()
        ),
        "gelu": functional.gelu,
        "elu": functional.elu,
        "leaky": functional.leaky_relu,
        "silu": functional.silu,
        "layer norm": lambda x: functional.layer_norm(x, (4,)),
    },
    "indices": {
        "small table": lambda x: MATRIX[label(x, 4)],
        "from the end": lambda x: TABLE[:, 0][label(x, 6) - 6],
        "map": lambda x: TABLE[label(x, 6), label(x.flip(-1), 20)],
        "columns": lambda x: TABLE[:, label(x, 20)].movedim(0, -1),
        "by series": lambda x: THETA[torch.arange(2)[:, None], torch.arange(3), label(x, 4)],
        "gather": lambda x: x.gather(-1, label(x, 4)[..., None]),
        "long gather": lambda x: (
            TABLE.view(2, 3, 20).expand(len(x), -1, -1, -1).gather(-1, label(x, 20)[..., None])
        ),
        "one hot": lambda x: functional.one_hot(label(x, 3), 3),
        "scatter": lambda x: x.scatter(-1, label(x, 4)[..., None], 7.5),
        "scatter_add": lambda x: x.scatter_add(-1, (x > 0).long(), x),
        "buckets": lambda x: torch.bucketize(x.round(), torch.tensor([-1.0, 0.0, 0.5]), right=True),
        "search": lambda x: torch.searchsorted(torch.tensor([-1.0, 0.0, 0.5]), x.round()),
    },
    "regimes": {
        "one row": lambda x: MATRIX[label(x, 4)].softmax(-1).cumsum(-1).log() * x,
        "two rows": lambda x: MATRIX[label(x, 4)].exp() / MATRIX[label(x.flip(-1), 3)].cosh(),
        "truths": lambda x: (MATRIX.double()[label(x, 4)] > 0) ^ (MATRIX[label(x, 4)].sin() > 0.5),
        "an index": lambda x: TABLE[0, torch.tensor([19, 2, 7])[label(x, 3)] - 1],
        "a nested one": lambda x: MATRIX[torch.tensor([3, 0, 3])[label(x, 3)]].tanh(),
        "a root": lambda x: linalg.cholesky(positive(MATRIX)[label(x, 4)]) @ x[..., 1:, None],
        "by series": lambda x: THETA.expand_as(x).gather(-1, label(x, 4)[..., None]).sigmoid(),
    },
    "types": {
        "integers": lambda x: (9 * x).long() // 4 + (9 * x).int() % -3 + (5 * x).long().fmod(3),
        "true division": lambda x: (9 * x).long() / 7,
        "floor division": lambda x: x // 0.3 + torch.div(x, 0.3, rounding_mode="trunc"),
        "mixed": lambda x: x.double() * 1e-50 + (x > 0) * 1e-49,
        "a fraction": lambda x: (3 * x).long() > 0.7,
        "wide scalar": lambda x: x * torch.tensor(0.1, dtype=torch.float64),
        "truths": lambda x: ((x > 0) + (x > 1)) * ~(x > 2) == torch.logical_and(x, x.relu()),
        "where": lambda x: torch.where(x > THETA, 1, x).clamp(-0.3, 0.8).lerp(x, 0.7),
        "where of truths": lambda x: torch.where(x > 0, x.double() > 1, THETA > 0),
        "no fused product": lambda x: (x * x - x * x).sqrt(),
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_operation(kind):
    x, functions = torch.randn(37, 2, 3, 4), KINDS[kind]
    found = natively(lambda x: {n: f(x.clone()) for n, f in functions.items()}, x, batch_dims=2)
    for name, function in functions.items():
        exact = function(x.clone())
        slack = (
            {"rtol": 1e-4, "atol": 1e-4 * exact.abs().nan_to_num(0, 0).mean()}
            if exact.is_floating_point()
            else {}
        )
        assert_close(found[name], exact, **slack, msg=lambda text, name=name: f"{name}: {text}")


STEPS = [
    *(torch.add, torch.sub, torch.mul, torch.maximum, torch.logaddexp, torch.atan2),
    lambda a, b: a / (1 + b.square()),
    lambda a, b: torch.where(a > b + 0.123, a.sin(), b.tanh()),
    lambda a, b: a @ MATRIX.double() - b.roll(1, -1),
    lambda a, b: a.softmax(-1) * b.sum(-1, keepdim=True),
    lambda a, b: a.cumsum(-1) - b.flip(-1).sigmoid(),
    lambda a, b: (a.abs() + 0.3).lgamma() + functional.softplus(b),
    lambda a, b: torch.cat([t[..., 1:3] for t in torch.broadcast_tensors(a, b)], -1),
    lambda a, b: (a.unflatten(-1, (2, 2)).mT @ b.unflatten(-1, (2, 2))).flatten(-2),
    lambda a, b: (a + b).clamp_(min=-0.77).add_(b, alpha=0.31),
]


def random_program(x, theta, seed, length):
    chooser, values = random.Random(seed), [x, theta[..., :4], theta[..., ::3], x.flip(-1)]
    for _ in range(length):
        made = chooser.choice(STEPS)(chooser.choice(values), chooser.choice(values))
        values.append(made.clamp(-5, 5))
    return {k: value.expand_as(x) for k, value in enumerate(values)}


@pytest.mark.parametrize("seed", range(4))
def test_random_programs(seed):
    batch = [(), (3,), (2, 1), (5, 4)][seed]
    theta = torch.randn(*batch, 12, dtype=torch.float64)

    def program(x):
        return random_program(x, theta, seed, 40)

    x = torch.randn(530, *batch, 4, dtype=torch.float64)
    assert_close(natively(program, x, batch_dims=len(batch)), program(x), rtol=1e-8, atol=1e-8)


REFUSED = {
    "mean": (lambda x: x - x.mean(0), "see each other"),
    "first": (lambda x: x - x[0], "see each other"),
    "reversed": (lambda x: x.flip(0), "see each other"),
    "neighbour": (lambda x: x + x.roll(1, 0), "see each other"),
    "running": (lambda x: x.cumsum(0), "see each other"),
    "other series": (lambda x: x + x.flip(1), "see each other"),
    "pairs": (lambda x: (x[:, None] * x).sum(1), "see each other"),
    "their number": (lambda x: x / len(x), "their number"),
    "their rank": (lambda x: x + torch.arange(len(x))[:, None], "differently"),
    "a common shock": (lambda x: x + torch.randn(3), "share"),
    "a shock for all series": (lambda x: x + torch.randn(len(x), 1), "share"),
    "branch": (lambda x: x if x[0, 0] > 0 else -x, "branches"),
    "numpy": (lambda x: torch.from_numpy(x.numpy() + 1), "numpy"),
    "list": (lambda x: torch.tensor(x.tolist()), "tolist"),
    "rebuilt": (lambda x: x + torch.tensor([x[0, 0]]), "see each other"),
    "own generator": (lambda x: torch.randn(x.shape, generator=generator), "generator"),
    "unknown": (lambda x: x.polygamma(1), "polygamma"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_one_particle_cannot_do_alone_is_refused(name):
    function, cause = REFUSED[name]
    with pytest.raises(Unsupported, match=cause):
        natively(lambda x: {"x": function(x)}, torch.randn(20, 3), batch_dims=1)


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (lambda x: TABLE[0][x], IndexError),
        (lambda x: 7 // (x - 20), ZeroDivisionError),
        (lambda x: torch.bernoulli(x / 19), RuntimeError),
    ],
)
def test_what_raises_in_torch_raises(function, error):
    natively(lambda x: {"x": function(x)}, torch.arange(20))
    with pytest.raises(error, match="At step 9"):
        natively(lambda x: {"x": function(x)}, torch.arange(21))
