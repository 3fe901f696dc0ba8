"""Algebraic shortcuts for compiled graphs. Importing this loads the compiler."""

import math
from typing import Any

import torch
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files

aten: Any = torch.ops.aten


class FewerExponentials(CustomGraphPass):
    """log(c·exp(x)) → x + log(c), and exp(x − log(s)) → exp(x) / s where s = Σ exp(x).

    Scales are mostly made by ``exp`` and densities take their log; the second is how normalised
    weights come about.
    """

    def __call__(self, graph: torch.fx.Graph) -> None:
        for node in graph.find_nodes(op="call_function", target=aten.exp.default):
            difference: Any = node.args[0]
            if difference.target is not aten.sub.Tensor or difference.kwargs:
                continue
            x, log = difference.args
            if isinstance(x, torch.fx.Node) and getattr(log, "target", None) is aten.log.default:
                total = log.args[0]
                summed = total.args[0] if total.target is aten.sum.dim_IntList else None
                if summed is not None and summed.target is aten.exp.default and summed.args[0] is x:
                    _substitute(node, aten.div.Tensor, summed, total)
        for node in graph.find_nodes(op="call_function", target=aten.log.default):
            source: Any = node.args[0]
            factor: Any = 1
            if source.target is aten.mul.Tensor:
                source, factor = source.args
            scaled = isinstance(factor, int | float) and 0 < factor < math.inf
            exponential = getattr(source, "target", None) is aten.exp.default
            if scaled and exponential and _alike(source.args[0], node):
                # Adding 0 still copies, as it must: an output may not alias an input.
                _substitute(node, aten.add.Tensor, source.args[0], math.log(factor))

    def uuid(self) -> bytes:
        return get_hash_for_files((__file__,))


def _alike(*nodes: Any) -> bool:
    first, second = (node.meta.get("val") for node in nodes)
    return first is not None and second is not None and first.dtype == second.dtype


def _substitute(node: torch.fx.Node, target: Any, *arguments: Any) -> None:
    with node.graph.inserting_before(node):
        new = node.graph.call_function(target, arguments)
    new.meta.update(node.meta)
    node.replace_all_uses_with(new)
    node.graph.erase_node(node)
