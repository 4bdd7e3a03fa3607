"""Ties an agent to its own data file, where the scenario gives that file's SHA-256."""

import asyncio
import hashlib
from functools import lru_cache
from pathlib import Path


def checksum_of(path: Path) -> str:
    """Raises OSError. A file that has not changed is read only once."""
    found = path.stat()
    return _digest(path, (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))


@lru_cache(maxsize=4096)
def _digest(path: Path, version: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


async def why_not_own(path: Path | None, agent: str, checksum: str) -> str:
    """A sentence if `path` is not the file with that checksum. With no checksum, any file is."""
    try:
        if not checksum or (path and await asyncio.to_thread(checksum_of, path) == checksum):
            return ""
        found = f"{path} has another checksum" if path else "it was started without --data"
    except OSError as error:
        found = f"{path} cannot be read ({error.strerror})"
    return (
        f"It does not have the data that was deployed for agent {agent}: {found}. "
        "Apply the latest deployment, and send the agent its file, as send-data.sh does."
    )
