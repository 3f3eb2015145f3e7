"""The chain across three hosts, which are network namespaces of this machine."""

import subprocess
import sys

import pytest
from commands import ROOT
from ranks import clean_environment


@pytest.mark.long
def test_three_hosts_give_the_answer_of_one_and_lose_nothing_when_one_dies(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from namespaces import obstacle

    if reason := obstacle():
        pytest.skip(reason)
    # A silent host is given up after eight seconds, and not after a minute.
    sooner = {f"OMPI_MCA_oob_tcp_keepalive_{name}": "2" for name in ("time", "intvl")}
    environment = clean_environment() | sooner | {"OMPI_MCA_oob_tcp_keepalive_probes": "3"}
    command = [sys.executable, ROOT / "benchmarks" / "hosts.py", "chain", "failures"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "The chain on 3 hosts is within" in result.stdout
    assert result.stdout.count("of an unbroken run") == 4
