"""The public names and their calls. `python tests/public.py` rewrites fixtures/signatures.txt."""

import ast
import importlib
import inspect
import re
from pathlib import Path

import torch_hsmc as hsmc

PINNED = Path(__file__).parent / "fixtures" / "signatures.txt"
# Their methods are how the filters drive them, and are not for users.
OPAQUE = ("torch_hsmc.gradients", "torch_hsmc.moves")
# Users are handed these or subclass them, and never construct them.
NOT_CONSTRUCTED = ("Result", "State", "Replicates", "Step", "Resampler", "Estimator", "Chains")
NOT_CONSTRUCTED += ("Draws", "Forecast", "Plan")
LIGHTNING = ("_step", "_dataloader", "setup", "_optimizers", "_callbacks", "_gradient_clipping")
# How the library's parts drive one another.
PLUMBING = (
    "extra_repr",
    "log_backward",
    "log_metrics",
    "loss_scale",
    "policy",
    "prepare",
    "run",
    "run_level",
    "sample_parents",
    "set_up",
    "twists",
)
# A move of one's own needs no more of its chains. The rest serve the library's moves.
OF_CHAINS = ("at", "free", "log_density", "metric", "metropolis", "state")
# They stand once, under the class that users extend.
HOOKS = ("advance", "bind", "moments", "mutate", "select")


def modules():
    inner = [name for name in (*hsmc.__all__, "plot") if inspect.ismodule(getattr(hsmc, name))]
    return [hsmc, *(importlib.import_module(f"torch_hsmc.{name}") for name in sorted(inner))]


def signature(function):
    """The signature without annotations or `self`."""
    found = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=kept, return_annotation=found.empty))


def members(kind):
    """The public methods, with their signatures, and properties that this library gives a class."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("torch_hsmc")]
    for name in {name for base in bases for name in vars(base)}:
        if (
            name.startswith(("_", "on_"))
            or name.endswith(LIGHTNING)
            or name in PLUMBING
            or (name in HOOKS and kind is not hsmc.Filter)
            or (kind is hsmc.moves.Chains and name not in OF_CHAINS)
        ):
            continue
        if isinstance(inspect.getattr_static(kind, name), property):
            yield name
        elif inspect.isroutine(getattr(kind, name, None)):
            yield name + signature(getattr(kind, name))


def attributes(kind):
    """The public fields of a dataclass, and whatever a class lists under "Attributes"."""
    for name, field in getattr(kind, "__dataclass_fields__", {}).items():
        if "internal" not in field.metadata and not name.startswith("_"):
            yield name
    for section in re.findall(r"^Attributes:\n((?: .*\n?)+)", inspect.getdoc(kind), re.M):
        for names in re.findall(r"^    (\w[\w, ]*):", section, re.M):
            yield from names.split(", ")


def entries(module):
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item) or (module is not hsmc and name in hsmc.__all__):
            continue
        if not inspect.isclass(item):
            yield name + signature(item)
            continue
        if issubclass(item, BaseException) or name.endswith(NOT_CONSTRUCTED):
            yield name
        else:
            yield name + signature(item if issubclass(item, tuple) else item.__init__)
        opaque = module.__name__ in OPAQUE and name not in ("Estimator", "Move", "Chains")
        for member in {*attributes(item), *([] if opaque else members(item))}:
            yield f"{name}.{member}"


def signatures():
    """One line for each public name and member, as the code now stands."""
    return sorted(f"{module.__name__}.{entry}" for module in modules() for entry in entries(module))


def read(path=PINNED):
    """The signature of each name in a list, which is "" for one that is not called."""
    lines = (line.partition("(") for line in path.read_text(encoding="utf-8").splitlines())
    return {name: bracket + rest for name, bracket, rest in lines}


def arguments(call):
    """Each argument's place (its position, or how else it is passed) and default, by name."""
    found = ast.parse(f"def f{call}: ...").body[0].args
    positional = [*found.posonlyargs, *found.args]
    defaults = [None] * (len(positional) - len(found.defaults)) + found.defaults
    places = [(index, index < len(found.posonlyargs)) for index in range(len(positional))]
    rows = [*zip(positional, places, defaults, strict=True)]
    rows += [(a, "keyword", d) for a, d in zip(found.kwonlyargs, found.kw_defaults, strict=True)]
    rows += [(a, s, ast.Tuple([])) for a, s in [(found.vararg, "*"), (found.kwarg, "**")] if a]
    return {a.arg: (place, default and ast.unparse(default)) for a, place, default in rows}


def keeps(old, new):
    """Whether the signature `new` is `old` with nothing changed but further optional arguments."""
    if not old or not new:
        return old == new
    before, after = arguments(old), arguments(new)
    added = [after[name] for name in after.keys() - before.keys()]
    # A new positional argument would take a value that used to go to *args.
    starred = any(place == "*" for place, _ in before.values())
    return before.items() <= after.items() and all(
        default is not None and not (starred and isinstance(place, tuple))
        for place, default in added
    )


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in signatures()), encoding="utf-8")
