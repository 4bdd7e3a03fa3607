import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from deployment import Deployment

from peeropt.cli import main


@pytest.fixture
def deploy(capsys):
    """Run `peeropt deploy`, and return what it printed to standard output and standard error."""

    def run(*words, status=0):
        found = main(["deploy", *map(str, words)])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


@pytest.fixture
def check():
    """Run a checker, such as those of the `deploy-test` extra, which must find nothing."""

    def run(name, *words):
        tool = shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)
        if tool is None:
            pytest.skip(f"{name} is absent; .ci/run installs it")
        done = subprocess.run([tool, *words], capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture
def sites(forker, tmp_path):
    """Makes a `Deployment` of these agents, none of which has been started."""
    with ExitStack() as stack:
        yield lambda *words: stack.enter_context(Deployment(forker, tmp_path, *words))
