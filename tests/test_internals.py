"""A private name of torch or Pyro that is missing costs speed, and not the import or the answer."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from zoo import Scalar, Y

import torch_hsmc as hsmc
from torch_hsmc.core import internals

PACKAGE = Path(hsmc.__file__).parent
GROUPS = (internals.NATIVE, internals.INDUCTOR, internals.MEMO, internals.CHECKPOINT)

NATIVE = [
    *("_python_dispatch", "_current_level", "_are_functorch_transforms_active", "_has_storage"),
    *("_dispatch_tls_is_dispatch_key_excluded", "_base", "_is_zerotensor", "_version", "_schema"),
    *("_can_decompose", "_linalg_check_errors", "_local_scalar_dense"),
]
SPARE = ["_cache_enabled", "_global_forward_hooks", "_global_forward_pre_hooks", "_ops"]
OTHERS = [
    *("_C", "_dynamo", "_functorch", "_inductor", "_decomp", "_autograd", "_param", "_Context"),
    *(f"_{verb}_saved_tensors_default_hooks" for verb in ("top", "pop", "push")),
    "_dynamo_marked_constant",
]
# These have no public form and no way round. None is read at import, and each fails loudly.
NEEDED = [
    *("_modules", "_validate_args", "_validate_sample"),  # Subclasses inherit them.
    "_mask",  # Of Pyro's MaskedDistribution.
    *("_trainer", "_data_source", "_data_fetcher"),  # Lightning's.
]
PYTHONS = ["_replace", "_fields", "_asdict", "_make", "_getframe"]


def test_every_private_name_of_another_library_is_listed():
    own, used = set(), set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif isinstance(node, ast.Attribute):
                is_own = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
                (own if is_own else used).add(node.attr)
            elif isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                paths = [getattr(node, "module", ""), *(alias.name for alias in node.names)]
                used.update(".".join(paths).split("."))
    private = {name for name in used - own if name[:1] == "_" and not name.endswith("__")}
    assert private <= {*NATIVE, *SPARE, *OTHERS, *NEEDED, *PYTHONS}


def test_this_release_of_torch_has_them_all():
    assert [internals.lacking(group) for group in GROUPS] == [""] * len(GROUPS)


def assert_right(evidence):
    """The standard deviation of each estimate is under 0.025."""
    exact = [Scalar(r=r).exact().kalman(Y).log_evidence.item() for r in (0.78, 2.3)]
    assert evidence == pytest.approx(exact, abs=0.1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the runs are forked")
def test_the_package_does_without_each_and_without_all():
    runs = [*NATIVE, *SPARE, ",".join(NATIVE + SPARE + OTHERS)]
    command = [sys.executable, str(Path(__file__).with_name("renaming.py")), *runs]
    settings = os.environ | {"PYTHONPATH": str(PACKAGE.parent), "OMP_NUM_THREADS": "1"}
    lines = subprocess.check_output(command, text=True, env=settings).splitlines()
    found = dict(zip(runs, map(json.loads, lines), strict=True))
    assert [outcome["failure"] for outcome in found.values() if "failure" in outcome] == []
    for name in NATIVE:
        assert f"{name}_renamed" in found[name]["refusal"].partition("torch has no")[2]
    for name in SPARE:
        assert found[name]["engine"][0] == "native" and not found[name]["warnings"]
        assert_right(found[name]["evidence"])
    bare = found[runs[-1]]
    assert bare["engine"][0] == "eager" and "_dynamo_renamed" in bare["engine"][1]
    assert_right(bare["evidence"])
    assert bare["slopes"][0] == pytest.approx(bare["slopes"][1], rel=1e-4)
    assert bare["rare"] == -800 and bare["written"] == [False, True]
    assert {message[:24] for message in bare["warnings"]} == {
        "This model could not be ",
        "The gradient keeps the t",
    }
