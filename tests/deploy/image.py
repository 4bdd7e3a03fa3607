"""What the Dockerfile would build, without a container engine."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from string import Template

REPOSITORY = Path(__file__).resolve().parents[2]
SYSTEM_PATH = "/usr/local/bin:/usr/bin:/bin"
_IMPORTS = (
    "import peeropt.cli.container, peeropt.cli.groups, peeropt.cli.operating, peeropt.watch; "
    "import peeropt.running.local.jobs as jobs; jobs.prepare_to_fork()"
)


@dataclass
class Image:
    """`folders` are those that the programs need beside the system's. Paths under /opt in the
    Dockerfile stand for the same paths under `home`."""

    home: Path
    environment: dict = field(default_factory=lambda: {"PATH": SYSTEM_PATH})
    folders: list = field(default_factory=list)
    entrypoint: list = field(default_factory=list)
    user: str = "0:0"
    steps: list = field(default_factory=list)
    owned: list = field(default_factory=list)  # Where a new volume belongs to `user`.


def read_dockerfile(home):
    image, stage = Image(home), None
    text = (REPOSITORY / "Dockerfile").read_text().replace("\\\n", " ")
    for line in text.replace("/opt/", f"{home}/").splitlines():
        word, _, rest = line.partition(" ")
        if word == "FROM":
            stage = rest.partition(" AS ")[2]
        elif word == "ENV":
            for name, value in (pair.split("=", 1) for pair in shlex.split(rest)):
                image.environment[name] = Template(value).substitute(image.environment)
        elif word == "RUN" and stage == "build":
            image.steps.append(rest)
        elif word == "RUN":
            image.owned += [path for path in rest.partition("install -d")[2].split() if "/" in path]
        elif word == "USER":
            image.user = rest
        elif word == "ENTRYPOINT":
            image.entrypoint = json.loads(rest)
    return image


def copy_context(source):
    """Copy what .dockerignore lets through: it ignores all, and then lists exceptions."""
    source.mkdir(parents=True)
    for line in (REPOSITORY / ".dockerignore").read_text().splitlines():
        for path in REPOSITORY.glob(line[1:]) if line.startswith("!") else ():
            if path.is_dir():
                caches = shutil.ignore_patterns("__pycache__")
                shutil.copytree(path, source / path.name, ignore=caches)
            else:
                shutil.copy(path, source)


def build(home):
    """Run the build stage's own commands, unless `home` has their result. This takes minutes."""
    image = read_dockerfile(home)
    image.folders = [home / "peeropt", Path(sys.base_prefix)]
    if not (home / "built").exists():
        copy_context(home / "source")
        path = f"{image.environment['PATH'].split(':')[0]}:{sys.base_prefix}/bin:{SYSTEM_PATH}"
        environment = os.environ | image.environment | {"PATH": path, "EXTRAS": ""}
        for step in image.steps:
            command = ["sh", "-c", step]
            subprocess.run(command, cwd=home / "source", env=environment, check=True, timeout=1800)
        shutil.rmtree(home / "source")  # The last stage leaves it behind.
        (home / "built").touch()
    return image


def borrow(home, kinds):
    """The same settings around this interpreter and checkout, with the kernels of `kinds` only."""
    image = read_dockerfile(home)
    image.environment["PATH"] = f"{Path(sys.executable).parent}:{SYSTEM_PATH}"
    image.environment["PYTHONPATH"] = str(REPOSITORY)  # Another checkout may be the installed one.
    image.folders = [home / "peeropt", REPOSITORY, Path(sys.prefix), Path(sys.base_prefix)]
    cache = {"NUMBA_CACHE_DIR": image.environment["PEEROPT_KERNELS"]}
    command = [sys.executable, "-P", "-m", "peeropt.deploy.warm", *kinds]
    subprocess.run(command, env=image.environment | cache, check=True, timeout=900)
    # The image's install compiles every module, which a read-only container could not do.
    subprocess.run(
        [sys.executable, "-P", "-c", _IMPORTS], env=image.environment | cache, check=True
    )
    subprocess.run(["chmod", "-R", "a+rX", home / "peeropt"], check=True)
    return image
