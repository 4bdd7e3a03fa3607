"""What an agent remembers of its past, in bounded memory."""

from collections import deque
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agent_service.agent.messages import Progress
from agent_service.limits import MAX_HISTORY, MAX_HISTORY_NUMBERS
from agent_service.numerics.arrays import Vector
from agent_service.problems.base import Model
from agent_service.settings import Json


class _Iterate(NamedTuple):
    seconds: float
    updates: int
    x: Vector
    y: Vector | None
    z: Vector | None


class History:
    """The latest iterates; and the progress of the whole run, thinned evenly as it grows.

    An iterate is put into the user's units only when it is read, or when its model is replaced.
    """

    def __init__(self) -> None:
        self._model: Model | None = None
        self._earlier: deque[_Iterate] = deque()  # Of earlier models, in the user's units.
        self._recent: deque[_Iterate] = deque()  # Of this model, in its working units.
        self._progress: list[tuple[float, int, Progress]] = []
        self._seen, self._stride = 0, 1

    def add_iterate(
        self, now: float, updates: int, model: Model, x: Vector, y: ArrayLike, z: ArrayLike
    ) -> None:
        """`y` and `z` are copied. Each is empty where the method has none."""
        if model is not self._model:
            self._change_model(model)
        self._recent.append(_Iterate(now, updates, x, _copied(y), _copied(z)))

    def _change_model(self, model: Model) -> None:
        if self._model and self._model.names == model.names:
            self._earlier.extend(self._recent_for_user())
        else:
            room = min(MAX_HISTORY, max(2, MAX_HISTORY_NUMBERS // len(model.names)))
            self._earlier = deque(maxlen=room)
        self._model, self._recent = model, deque(maxlen=self._earlier.maxlen)

    def _recent_for_user(self) -> list[_Iterate]:
        model = self._model
        return [past._replace(x=model.to_user(past.x)) for past in self._recent if model]

    def add_progress(self, now: float, updates: int, progress: Progress) -> None:
        if self._seen % self._stride:
            self._progress.pop()  # It was kept only for being the latest.
        self._seen += 1
        self._progress.append((now, updates, progress))
        if len(self._progress) == MAX_HISTORY and not self._seen % self._stride:
            self._progress, self._stride = self._progress[1::2], 2 * self._stride

    def iterates(self, since: float = -1.0) -> list[Json]:
        """Those that were reached after the time `since`."""
        kept = deque([*self._earlier, *self._recent_for_user()], self._earlier.maxlen)
        return [
            {"seconds": now, "updates": updates, "x": x.tolist(), "y": _listed(y), "z": _listed(z)}
            for now, updates, x, y, z in kept
            if now > since
        ]

    def progress(self) -> list[Json]:
        return [
            {"seconds": now, "updates": updates, **asdict(progress)}
            for now, updates, progress in self._progress
        ]


def _copied(values: ArrayLike) -> Vector | None:
    vector = np.array(values, float)
    return vector if vector.size else None


def _listed(vector: Vector | None) -> list[float] | None:
    return None if vector is None else vector.tolist()
