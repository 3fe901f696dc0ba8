"""The ways in which a value leaves a tensor without passing torch's dispatcher."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .trace import Unsupported

_READERS = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "apply_", "map_"}
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor"}


class Escapes(TorchFunctionMode):
    """Refuses them, or puts them another way, for each tensor that ``changes`` in the run."""

    def __init__(
        self, changes: Callable[[Tensor], bool], refuse: Callable[[str], Unsupported]
    ) -> None:
        super().__init__()
        self.changes, self.refuse = changes, refuse

    def _changes(self, item: object) -> bool:
        if isinstance(item, Tensor):
            return self.changes(torch.func.debug_unwrap(item))
        return isinstance(item, list | tuple) and any(map(self._changes, item))

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        name, options = getattr(func, "__name__", ""), kwargs or {}
        if name in _READERS and self._changes(args[0]):
            raise self.refuse(f"it takes values out of torch with {name}")
        if name in _BUILDERS:
            for item in (*args, *options.values()):
                if isinstance(item, list | tuple) and self._changes(item):
                    raise self.refuse(f"it calls {name} on a list; use torch.stack")
        elif name == "__getitem__" and isinstance(args[1], tuple | Tensor):
            return self._index(args[0], args[1] if isinstance(args[1], tuple) else args[1:])
        elif name == "one_hot" and self._changes(args[0]):
            classes = (*args, options.get("num_classes", -1))[1]
            if classes > 0:  # torch reads the largest label back, to check it.
                table = torch.eye(classes, dtype=torch.long, device="cpu")
                return torch.nn.functional.embedding(args[0], table)
        return func(*args, **options)

    def _is_scalar(self, item: object) -> bool:
        whole = isinstance(item, Tensor) and item.dtype is torch.long and not item.dim()
        return whole and self._changes(item)

    def _index(self, tensor: Tensor, index: tuple) -> Tensor:
        """``tensor[index]``, where torch would read an index such as ``ctx.t`` into Python."""
        place = next((k for k, item in enumerate(index) if self._is_scalar(item)), None)
        masked = any(getattr(item, "dtype", None) is torch.bool for item in index)
        if place is None or masked:
            return tensor[index]
        if any(item is ... for item in index[:place]):
            dim = tensor.dim() - sum(item is not None for item in index[place:])
        else:
            dim = sum(item is not None for item in index[:place])
        chosen = tensor[(*[slice(None)] * dim, index[place].reshape(1))].squeeze(dim)
        return self._index(chosen, index[:place] + index[place + 1 :])
