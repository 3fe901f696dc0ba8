"""Which of a constructor's arguments a checkpoint can hold and load with ``weights_only=True``."""

import inspect
import os
from collections.abc import Mapping

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.parsing import collect_init_args
from torch import Tensor, nn

from ..core.tree import contents

_PLAIN = (type(None), bool, int, float, complex, str, bytes, Tensor, torch.dtype, torch.device)


def save_arguments(module: LightningModule) -> None:
    """Save the arguments of the constructors that are running, but for modules and factories."""
    frame, given = inspect.currentframe(), {}
    assert frame is not None
    for arguments in collect_init_args(frame, [], classes=(type(module),)):
        given.update(arguments)
    parts = [
        name
        for name in ("filter", "sampler", "optimizer", "scheduler")
        if given.get(name) is None or not storable({name: given[name]})
    ]
    modules = [
        name
        for name, value in given.items()
        if any(isinstance(leaf, nn.Module) for leaf in contents(value))
    ]
    module.save_hyperparameters(ignore=parts + modules, frame=frame)
    if "_instantiator" in module.hparams:
        # LightningCLI gives each module as its configuration, from which it can be built again.
        module.save_hyperparameters(ignore=parts, frame=frame)


def storable(arguments: Mapping[str, object]) -> dict[str, object]:
    """Those of ``arguments`` that are plain data, in Python's own types."""
    kept = {}
    for name, value in arguments.items():
        try:
            kept[name] = _plain(value)
        except TypeError:
            continue
    return kept


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value) in _PLAIN:
        return value
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    for container in (list, tuple, set):
        if isinstance(value, container):
            return container(map(_plain, value))
    raise TypeError(f"{type(value).__name__} is not plain data.")
