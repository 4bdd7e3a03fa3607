"""What an agent keeps on disk, so that it can rejoin with the coordinator gone."""

import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from agent_service.agent.messages import Checkpoint
from agent_service.assignment import Assignment
from agent_service.errors import InputError
from agent_service.settings import Settings, explain


class Saved(Settings):
    """No tracker is kept: the network rebuilds them."""

    version: Literal[1] = 1
    assignment: Assignment
    incarnation: int = 0
    changes: dict[str, int] = {}
    key: str = ""  # These as in `Contacts`.
    issued_at: float = 0.0
    dropped: list[str] = []
    left_behind: list[str] = []
    left_out: list[str] = []
    checksum: str = ""
    bookmark: Checkpoint | None = None  # The last iterate.


class Store:
    """The file `agent.json` in an agent's state folder."""

    def __init__(self, folder: Path) -> None:
        """Raises InputError if nothing can be written there."""
        self._path, self._draft = folder / "agent.json", folder / "agent.json.new"
        self._writing = threading.Lock()  # A write outlasts the task that is cancelled over it.
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._draft.touch()
            self._draft.unlink()
        except OSError as error:
            raise InputError(f"cannot keep state in {folder}: {error.strerror}") from None

    def load(self) -> Saved | None:
        """Raises InputError, and leaves the file alone, if it cannot be understood."""
        try:
            return Saved.model_validate_json(self._path.read_bytes())
        except FileNotFoundError:
            return None
        except (OSError, ValidationError) as error:
            cause = explain(error) if isinstance(error, ValidationError) else error
            raise InputError(
                f"{self._path} is damaged, or from a later peeropt ({cause}). "
                "Move it away to start afresh."
            ) from None

    def save(self, saved: Saved) -> None:
        """A crash at any moment leaves the old file or the new one, whole."""
        with self._writing:
            with self._draft.open("wb") as file:
                file.write(saved.model_dump_json().encode())
                file.flush()
                os.fsync(file.fileno())
            self._draft.replace(self._path)
            _sync(self._path.parent)


def _sync(folder: Path) -> None:
    """Or a loss of power could undo the renaming. Windows, and some file systems, cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
