"""The image that a deployment runs, and how it is built."""

from dataclasses import dataclass
from hashlib import blake2b
from importlib.metadata import version
from pathlib import Path

from agent_service.errors import listing
from peeropt.deploy.blueprint import USER, Blueprint
from peeropt.deploy.own_code import dockerfile_lines
from peeropt.deploy.text import comment, is_stamped


@dataclass
class Image:
    """`base` is built from peeropt's Dockerfile with `extras`, and `lines` add to it what the
    user's code needs. They go to `dockerfile`. One that `is_local` is never pulled."""

    name: str
    is_local: bool
    base: str
    extras: str
    lines: str
    dockerfile: Path | None

    @property
    def clone(self) -> Path | None:
        """A folder from which the base can be built."""
        for folder in (Path.cwd(), Path(__file__).parents[2]):
            if (folder / "Dockerfile").is_file() and (folder / "peeropt" / "deploy").is_dir():
                return folder
        return None

    def text(self) -> str:
        about = f"It adds what your code imports. In a clone of peeropt, run: {self.commands()}"
        return f"{comment([about])}FROM {self.base}\n{self.lines}"

    def commands(self) -> str:
        """To be run in a clone."""
        extras = f" --build-arg EXTRAS='{self.extras}'" if self.extras else ""
        if not self.lines:
            return f"docker build{extras} -t {self.name} ."
        own = f"docker build -t {self.name} - < {self.dockerfile or 'YOUR_DOCKERFILE'}"
        return f"docker build{extras} -t {self.base} . && {own}"


def choose(plan: Blueprint, given: str | None, out: Path | None) -> Image:
    """Images with different packages get different names, so that none is taken for another."""
    requirements, unknown = plan.code.requirements()
    extras = "[parquet]" if plan.has_parquet else ""
    name = base = f"peeropt:{version('peeropt')}" + "-parquet" * bool(extras)
    lines, file = "", None
    if requirements:
        lines = dockerfile_lines(requirements, USER)
        name += "-" + blake2b(lines.encode(), digest_size=4).hexdigest()
        file = out / "Dockerfile" if out and is_stamped(out / "Dockerfile") else None
    image = Image(given or name, given is None, base, extras, lines, file)
    if extras:
        plan.notes.append(f"Parquet data needs pyarrow in the image: {image.commands()}")
    if requirements:
        shown = "; ".join([f"FROM {base}", *lines.splitlines()])
        where = f"{file} adds them" if file else f"These lines of a Dockerfile add them: {shown}"
        plan.notes.append(f"Your code needs {listing(requirements, 40)} in the image. {where}")
    if unknown:
        plan.notes.append(f"The image must have the module {listing(unknown, 40)} installed.")
    return image
