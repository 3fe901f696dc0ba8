"""Posterior draws in ArviZ's form."""

from typing import Any

import torch

from .core.tree import gather, leaves, tree_map
from .laws.parts import WHOLE, parts_of
from .resampling import systematic


def to_arviz(result: Any, name: str = "x") -> Any:
    """Equally weighted draws in ArviZ's form. Needs the ``arviz`` extra.

    That is an ``InferenceData`` with ArviZ 0.x, and an ``xarray.DataTree`` with ArviZ 1.x.
    Weighted particles are resampled into one chain, and a batch of problems becomes the first
    dimensions of each variable. ArviZ's R-hat and ESS mean something only for MCMC chains.

    Args:
        result: The result of a sampler, of a filter (its last step) or of PMMH, or the
            trajectories from :func:`smooth`.
        name: What to call a state that is not a dict.
    """
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: install the package's arviz extra.") from None
    if hasattr(result, "draws"):
        chains = tree_map(lambda leaf: leaf.transpose(0, 1), result.draws)
    else:
        if hasattr(result, "log_weights"):
            ancestors = systematic(result.log_weights)
            result = gather(result.particles, ancestors[torch.randperm(len(ancestors))])
        if not all(isinstance(leaf, torch.Tensor) for leaf in leaves(result)):
            raise TypeError(f"A {type(result).__name__} holds no posterior draws to export.")
        chains = tree_map(lambda leaf: leaf.unsqueeze(0), result)
    named = {name if key == WHOLE else key: leaf for key, leaf in parts_of(chains).items()}
    posterior = tree_map(lambda leaf: leaf.detach().cpu().numpy(), named)
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior}, sample_dims=["chain", "draw"])
