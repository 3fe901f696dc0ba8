"""Two real gloo processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import sharded
import torch
from checks import assert_mean
from gaussian_error import Gaussians
from torch.testing import assert_close
from zoo import Scalar, Y

import torch_hsmc as hsmc

TESTS = Path(__file__).parent


def environment():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    folders = os.pathsep.join(
        map(str, [TESTS.parent, TESTS.parent / "examples", TESTS.parent / "scripts"])
    )
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1],
    }
    return {**os.environ, **loopback, "PYTHONPATH": folders, "OMP_NUM_THREADS": "1"}


def test_two_ranks_under_torchrun(tmp_path):
    env = environment()
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={env['MASTER_PORT']}"]
    subprocess.run(
        [*launcher, *address, TESTS / "ranks.py", "work", tmp_path],
        env=env,
        check=True,
        timeout=300,
    )
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    with torch.device("cpu"):
        nile, levels = sharded.main()
    for found in (first, second):
        assert_close(found["log_evidences"], nile.log_evidences)
        assert_close(found["increments"], levels.increments)
    assert len(nile.log_evidences.unique()) == 12
    assert abs(nile.log_evidence + 639.711715) < 4.5 * nile.standard_error < 0.8
    for name in ("filter", "schedule"):
        assert first[name]["loss"] != second[name]["loss"]
        assert torch.equal(first[name]["change"], second[name]["change"])
        assert 0 < first[name]["change"].abs().max() < 1
    assert first["filter"]["skipped"] == second["filter"]["skipped"] == 1

    losses = torch.tensor([first["plateau"][0], second["plateau"][0]]).reshape(2, 5, 2)
    assert first["plateau"][1] == second["plateau"][1]
    assert first["plateau"][1] == pytest.approx(losses.nanmean((0, 2))[[0, 2, 3, 4]].tolist())
    assert torch.equal(first["plateau"][2], second["plateau"][2])
    exact = Scalar().exact().kalman(Y[:1]).log_evidence.item()
    assert first["validated"] == pytest.approx(exact / 3, abs=0.02)
    assert torch.equal(first["sized"], second["sized"])
    assert (torch.cat([first["resumed"], second["resumed"]]) == first["resumed"][0]).all()


def test_the_survivor_of_a_dead_rank_raises(tmp_path):
    """No launcher here, which would end the survivor itself."""
    env, command = (
        {**environment(), "WORLD_SIZE": "2"},
        [sys.executable, TESTS / "ranks.py", "die", tmp_path],
    )
    ranks = [
        subprocess.Popen(command, env={**env, "RANK": rank}, stderr=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        errors = [rank.communicate(timeout=300)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [1, 3] and "all_gather" in errors[0]


def test_replicates_pool_to_the_exact_answer_with_honest_errors():
    model, y = Scalar(), torch.tensor(Y[:3]).expand(400, 3)
    pooled, exact = (
        hsmc.distributed.replicate(hsmc.ParticleFilter(model, 8), 100, y),
        model.exact().kalman(Y[:3]),
    )
    assert_mean((pooled.log_evidence - exact.log_evidence).exp(), 1.0, within=0.03)
    assert_mean(pooled.mean, exact.mean, within=0.015)
    assert (pooled.standard_error.mean() / pooled.log_evidence.std()).item() == pytest.approx(
        1, abs=0.15
    )
    assert (pooled.mean_error.mean(0) / pooled.mean.std(0)).tolist() == pytest.approx(
        [1] * 3, abs=0.15
    )
    sampled = hsmc.distributed.replicate(hsmc.HomotopySampler(Gaussians().path(), 200), 16)
    assert abs(sampled.log_evidence + 1.383647) < 4.5 * sampled.standard_error < 0.08
