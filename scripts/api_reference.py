"""Write docs/api.md from the docstrings."""

import importlib
import inspect
import re
from pathlib import Path

import torch_hsmc as hsmc

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
# Their methods are how the filters drive them, and are not for users.
OPAQUE = ("torch_hsmc.gradients", "torch_hsmc.moves")
LIGHTNING = ("_step", "_dataloader", "setup", "_optimizers", "_callbacks", "_gradient_clipping")
# How the library's parts drive one another.
PLUMBING = (
    "prepare",
    "run",
    "run_level",
    "variant",
    "policy",
    "set_up",
    "twists",
    "sample_parents",
    "log_backward",
)
PLUMBING += ("log_metrics", "loss_scale")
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
    """The public methods and properties that this library gives the class."""
    names = {
        name
        for base in kind.__mro__
        if base.__module__.startswith("torch_hsmc")
        for name in vars(base)
    }
    for name in sorted(names):
        member = inspect.getattr_static(kind, name)
        internal = name.startswith(("_", "on_")) or name.endswith(LIGHTNING) or name == "extra_repr"
        internal = internal or name in PLUMBING or (name in HOOKS and kind is not hsmc.Filter)
        internal = internal or (kind is hsmc.moves.Chains and name not in OF_CHAINS)
        if not internal and isinstance(member, property):
            yield name, "", member
        elif not internal and inspect.isroutine(getattr(kind, name, None)):
            yield name, signature(getattr(kind, name)), getattr(kind, name)


def entries(module):
    """Each public name of a module: its call, the object, and its members."""
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item) or (module is not hsmc and name in hsmc.__all__):
            continue
        if not inspect.isclass(item):
            yield name + signature(item), item, []
            continue
        made = not issubclass(item, BaseException) and not name.endswith(
            ("Result", "State", "Replicates", "Step", "Resampler", "Estimator", "Chains")
        )
        call = signature(item if issubclass(item, tuple) else item.__init__) if made else ""
        opaque = module.__name__ in OPAQUE and name not in ("Estimator", "Move", "Chains")
        yield name + call, item, [] if opaque else list(members(item))


def markdown(item):
    text = inspect.getdoc(item) or ""
    text = re.sub(r":\w+:`~?(?:[\w.]*\.)?(\w+)`", r"`\1`", text).replace("``", "`")
    text = re.sub(
        r"^Example:\n((?:    .*\n?)+)",
        lambda m: f"```pycon\n{inspect.cleandoc(chr(10) + m[1])}\n```\n",
        text,
        flags=re.M,
    )
    text = re.sub(r"^    (\w[\w, ]*): ", r"- `\1`: ", text, flags=re.M)
    return (
        re.sub(r"^(Args|Attributes):$", r"\1:\n", text, flags=re.M)
        .replace("\n        ", "\n  ")
        .strip()
    )


def page():
    blocks = [
        "# API reference",
        "`python scripts/api_reference.py` writes this page. Only the names on it are public.",
    ]
    seen = {}
    for module in modules():
        blocks += [f"## {module.__name__}", markdown(module)]
        for call, item, own in entries(module):
            name = call.partition("(")[0]
            blocks += [f"### {name}", f"`{call}`" * (call != name), markdown(item)]
            inherited = {}
            for member, arguments, function in own:
                doc = markdown(function)
                if (member, doc) in seen:
                    inherited.setdefault(seen[member, doc], []).append(f"`{member}`")
                elif doc and not doc.startswith("Define the computation"):
                    seen[member, doc] = name
                    shown = (
                        f"{name.lower()}{arguments}"
                        if member == "forward"
                        else f".{member}{arguments}"
                    )
                    blocks.append(f"**`{shown}`**: {doc}")
            blocks += [
                f"As in `{first}`: {', '.join(names)}." for first, names in inherited.items()
            ]
    return "\n\n".join(block for block in blocks if block) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
