"""What the PyTorch contenders share, so that they train the very same network."""

import torch
from torch.nn.functional import linear

from .works import DECAY, DRIFT_SCALE


class Network(torch.nn.Module):
    def __init__(self, weights):
        super().__init__()
        for name, value in weights.items():
            self.register_parameter(name, torch.nn.Parameter(torch.tensor(value)))

    def forward(self, x, y):
        """The proposal's location and scale."""
        features = torch.cat([x, y.expand_as(x)], -1)
        hidden = linear(features, self.hidden, self.hidden_bias).tanh()
        shift, log_stretch = linear(hidden, self.output, self.output_bias).chunk(2, -1)
        return DECAY * x + shift, DRIFT_SCALE * log_stretch.exp()


def reseed(seed, device):
    # torch.manual_seed also queues a seed for each kind of accelerator, in half a millisecond.
    (torch.default_generator if device == "cpu" else torch).manual_seed(seed)


def nudge(module, seed):
    """Change the parameters by next to nothing. As after an optimiser's step, none is as it was."""
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.mul_(1 + 1e-6 * (-1) ** seed)


def to_numpy(tensor):
    return tensor.detach().cpu().numpy()


def value_and_gradients(log_evidence, network):
    network.zero_grad()
    log_evidence.backward()
    gradients = {name: to_numpy(weight.grad) for name, weight in network.named_parameters()}
    return to_numpy(log_evidence), gradients
