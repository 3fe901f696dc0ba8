"""Runs the package as if torch or Pyro had renamed some private names, and prints what it found.

To delete such a name would break torch's own uses of it. So the name is changed in the package's
source as that is imported, and the package alone fails to find it. Each argument lists the names
for one run, which has a forked process and a fresh import to itself.
"""

import functools
import importlib.machinery
import importlib.util
import json
import os
import re
import sys
import traceback
import warnings
from pathlib import Path

import pyro.distributions as dist
import torch

PACKAGE = Path(importlib.util.find_spec("torch_hsmc").origin).parent
SOURCES = {str(path): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


@functools.cache
def compiled(source, path):
    return compile(source, path, "exec")


def rename(names):
    pattern = re.compile(rf"(?:(?<=[.:\"])|(?<=import ))({'|'.join(names)})\b")
    assert names == ["nothing"] or {*pattern.findall("".join(SOURCES.values()))} == {*names}

    class Loader(importlib.machinery.SourceFileLoader):
        def get_code(self, name):
            return compiled(pattern.sub(r"\1_renamed", SOURCES[self.path]), self.path)

    def finder(path):
        if not Path(path).is_relative_to(PACKAGE):
            raise ImportError
        return importlib.machinery.FileFinder(path, (Loader, [".py"]))

    sys.path_hooks.insert(0, finder)


def filtered(choice):
    """The engine, and the evidence before and after the model is changed behind the filter."""
    from zoo import Scalar, Y

    import torch_hsmc as hsmc

    model = Scalar()
    pf = hsmc.ParticleFilter(model, 20_000, compile=choice)
    try:
        with torch.no_grad():
            first = pf(Y)
            model.r = 2.3
            second = pf(Y)
    except ValueError as error:
        return {"refusal": str(error)}
    return {"engine": first.engine, "evidence": [r.log_evidence.item() for r in (first, second)]}


def slow_ways():
    """All else that has a second way, for want of a private name."""
    from zoo import Scalar, Y

    import torch_hsmc as hsmc
    from torch_hsmc.laws.densities import log_prob
    from torch_hsmc.models.rehearsal import _was_written

    slopes = []
    for checkpoint in (None, 2):
        torch.manual_seed(0)
        model = Scalar()
        proposal = hsmc.proposals.Laplace(model)
        pf = hsmc.ParticleFilter(model, 8, proposal=proposal, checkpoint=checkpoint)
        pf(Y).log_evidence.backward()
        slopes.append(model.a.grad.item())
    law = dist.Categorical(logits=torch.tensor([0.0, -800.0], dtype=torch.float64))
    x = torch.tensor([1.0, torch.nan])
    return {
        "slopes": slopes,
        "rare": log_prob(law, torch.tensor(1)).item(),
        "written": [_was_written(x.clone(), x), _was_written(x.clone().add_(1), x)],
    }


def run(names):
    rename(names)
    torch.manual_seed(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # One name alone would leave Inductor to be used, which takes long to compile.
        found = filtered("native") if len(names) == 1 else filtered(True) | slow_ways()
    return found | {"warnings": [str(warning.message) for warning in caught]}


if __name__ == "__main__":
    for path, source in SOURCES.items():
        compiled(source, path)
    for argument in sys.argv[1:]:
        if child := os.fork():
            os.waitpid(child, 0)
            continue
        try:
            outcome = run(argument.split(","))
        except Exception:
            outcome = {"failure": traceback.format_exc()}
        print(json.dumps(outcome), flush=True)
        os._exit(0)
