import json
import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from tests.runtime import jobs


@pytest.fixture
def small_blocks(monkeypatch):
    for patch in jobs.SMALL_BLOCKS:
        monkeypatch.setattr(*patch)


@pytest.fixture
def launch():
    """Start `tests.runtime.jobs`, and see that it does not outlive the test."""
    started = []

    def start(**options):
        command = [sys.executable, "-m", "tests.runtime.jobs", json.dumps(options)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        started.append(subprocess.Popen(command, cwd=ROOT, env=environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
