"""The ways in which a value leaves a tensor without passing torch's dispatcher."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .trace import Unsupported

_READERS = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "apply_", "map_"}
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_SCALAR_READERS = {"item", "__float__", "__int__", "__index__", "__bool__", "__complex__"}


def _is_unobserved() -> bool:
    """torch turns its dispatch modes off while it fills a new tensor from a list."""
    return torch._C._dispatch_tls_is_dispatch_key_excluded(torch._C.DispatchKey.Python)


class Escapes(TorchFunctionMode):
    """Refuses them, or puts them another way, for each tensor that ``changes`` in the run.

    ``owns`` tells the particles' own. ``freeze`` forbids writes into a tensor, since a copy has
    been given for a view of it.
    """

    def __init__(
        self,
        changes: Callable[[Tensor], bool],
        owns: Callable[[Tensor], bool],
        refuse: Callable[[str], Unsupported],
        freeze: Callable[[Tensor], None],
    ) -> None:
        super().__init__()
        self.changes, self.owns, self.refuse, self.freeze = changes, owns, refuse, freeze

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
        if name in _SCALAR_READERS and self._changes(args[0]) and _is_unobserved():
            raise self.refuse("it passes a list to a class of tensors; use torch.tensor")
        if name == "register_hook" and not self.owns(args[0]):
            raise self.refuse("it hooks the gradient of a tensor that its particles share")
        if name == "tensor_split" and self._changes([*args[1:], *options.values()]):
            raise self.refuse("it splits a tensor at places that change")
        if name == "new" and self._is_list(args[-1]):
            raise self.refuse("it passes a list to new; use new_tensor")
        if name in _BUILDERS:
            for item in filter(self._is_list, (*args, *options.values())):
                return self._stacked(item, func(*args, **options))
        elif name in ("__getitem__", "__setitem__") and self._lists_indices(args[1]):
            raise self.refuse("it indexes by a list of tensors; use torch.stack")
        elif name == "__getitem__" and isinstance(args[1], tuple | Tensor):
            return self._index(args[0], args[1] if isinstance(args[1], tuple) else args[1:])
        elif name == "one_hot" and self._changes(args[0]):
            classes = (*args, options.get("num_classes", -1))[1]
            if classes > 0:  # torch reads the largest label back, to check it.
                table = torch.eye(classes, dtype=torch.long, device="cpu")
                return torch.nn.functional.embedding(args[0], table)
        return func(*args, **options)

    def _is_list(self, item: object) -> bool:
        return isinstance(item, list | tuple) and self._changes(item)

    def _lists_indices(self, index: object) -> bool:
        return any(map(self._is_list, index if isinstance(index, tuple) else [index]))

    def _stacked(self, item: object, like: Tensor) -> Tensor:
        """``like``, which torch has read from the nested list ``item``, made in the open."""
        if not self._changes(item):
            return like
        if isinstance(item, list | tuple):
            return torch.stack([self._stacked(*pair) for pair in zip(item, like, strict=True)])
        return torch.as_tensor(item).detach().to(like.dtype).reshape(like.shape)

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
        self.freeze(tensor)
        self.freeze(chosen)
        return self._index(chosen, index[:place] + index[place + 1 :])
