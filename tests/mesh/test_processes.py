import json
import os
import runpy
import socket
import subprocess
import sys
import time
from pathlib import Path

import chex
import numpy as np
import psutil
import pytest

EXAMPLE = Path(__file__).parents[2] / "docs" / "two_processes.py"
LOOPBACK = {"127.0.0.1", "::ffff:127.0.0.1"}


def addresses(process):
    try:
        return {
            end.ip for link in psutil.Process(process.pid).net_connections() for end in (link.laddr, link.raddr) if end
        }
    except psutil.Error:
        return set()


def test_two_processes_match_one_and_use_only_the_loopback():
    # JAX's CPU collectives listen on the address of the host's name, and have no setting for another.
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        pytest.skip("the host's name does not resolve to 127.0.0.1, so the collectives would leave the loopback")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    commands = [[sys.executable, EXAMPLE, str(rank), str(port)] for rank in range(2)]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=direct) for command in commands]
    seen, deadline = set(), time.monotonic() + 240
    try:
        while any(worker.poll() is None for worker in workers) and time.monotonic() < deadline:
            seen = seen.union(*map(addresses, workers))
            time.sleep(0.05)
    finally:
        for worker in workers:
            worker.kill()
    outputs = [worker.communicate()[0] for worker in workers]

    assert [worker.returncode for worker in workers] == [0, 0]
    assert seen
    assert seen <= LOOPBACK
    example = runpy.run_path(str(EXAMPLE))
    alone = example["report"](np.concatenate([example["demands"](rank) for rank in range(2)]))
    for output in outputs:
        chex.assert_trees_all_close(
            json.loads(next(line for line in output.splitlines() if line.startswith("{"))), alone, rtol=1e-7
        )
