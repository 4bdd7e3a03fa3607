"""A user's own modules: the files that go into the containers, and what the image must install."""

import ast
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

from agent_service.errors import InputError

_OURS = {"peeropt", "agent_service", "coordinator"}
_IMPORTERS = ("import_module", "__import__")


@dataclass
class Code:
    """`files` are modules and packages, by their names in one folder on the containers' path.
    `imported` names the modules that they need from elsewhere."""

    files: dict[str, Path] = field(default_factory=dict)
    imported: set[str] = field(default_factory=set)

    def add(self, name: str, folder: Path) -> None:
        """Take a module or a `.py` file, and all beside it that it imports. Raises InputError."""
        if name.endswith(".py"):
            name, folder = Path(name).stem, (folder / name).parent
        top = name.partition(".")[0]
        path = _beside(top, folder)
        if path is None:
            self.imported.add(top)
        elif path.name not in self.files:
            self.files[path.name] = path
            for file in sources(path):
                for other in _imports(file):
                    self.add(other, folder)
        elif not self.files[path.name].samefile(path):
            raise InputError(f"{self.files[path.name]} and {path} have one name: rename one")

    def requirements(self) -> tuple[list[str], list[str]]:
        """As installed here, with their versions, but for those that come with peeropt; and the
        modules that are not installed here, or not from a package index."""
        needed = self.imported - sys.stdlib_module_names - _OURS
        providers = metadata.packages_distributions() if needed else {}
        pins, unknown, usual = set(), [], _with_dependencies("peeropt") if needed else set()
        for module in sorted(needed):
            if module not in providers:
                unknown.append(module)
            for name in (one for one in providers.get(module, ()) if _normal(one) not in usual):
                package = metadata.distribution(name)
                if '"dir_info"' in (package.read_text("direct_url.json") or ""):
                    unknown.append(module)
                else:  # A label such as +cpu is not on the usual index.
                    pins.add(f"{_normal(name)}=={package.version.partition('+')[0]}")
        return sorted(pins), unknown


def sources(path: Path) -> list[Path]:
    """The Python files of a module or a package."""
    return sorted(path.rglob("*.py")) if path.is_dir() else [path]


def _beside(module: str, folder: Path) -> Path | None:
    """As Python finds it: a folder with no __init__.py yields to an installed module."""
    if not module.isidentifier() or module in _OURS:
        return None
    file, package = folder / f"{module}.py", folder / module
    if (package / "__init__.py").is_file():
        return package
    if file.is_file():
        return file
    is_elsewhere = module in sys.stdlib_module_names or getattr(
        sys.modules.get(module), "__file__", None
    )
    return package if package.is_dir() and sources(package) and not is_elsewhere else None


def _imports(file: Path) -> Iterator[str]:
    """The modules that it names, inside functions too. Raises InputError."""
    try:
        tree = ast.parse(file.read_bytes(), str(file))
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{file} is not valid Python: {error}") from None
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                yield from (alias.name.partition(".")[0] for alias in names)
            case ast.ImportFrom(str(module), _, 0):
                yield module.partition(".")[0]
            case ast.Call(ast.Name(call) | ast.Attribute(_, call), [ast.Constant(str(module)), *_]):
                if call in _IMPORTERS and not module.startswith("."):
                    yield module.partition(".")[0]


def _normal(package: str) -> str:
    return re.sub(r"[-_.]+", "-", package).lower()


def _with_dependencies(package: str) -> set[str]:
    found, waiting = set(), [package]
    while waiting:
        if (name := _normal(waiting.pop())) not in found:
            found.add(name)
            with suppress(metadata.PackageNotFoundError):
                needs = (need for need in metadata.requires(name) or () if "extra" not in need)
                waiting += [re.split(r"[^\w.-]", need)[0] for need in needs]
    return found


def dockerfile_lines(requirements: Iterable[str], user: int) -> str:
    """To follow the image's own. `pip check` fails if they displace what peeropt needs."""
    install = f"RUN pip install --no-cache-dir {' '.join(requirements)} && pip check"
    return f"USER 0\n{install}\nUSER {user}:{user}\n"
