"""What a run returns."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from agent_service.errors import InputError
from agent_service.numerics.arrays import Vector
from peeropt.results import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Result:
    """`status` is "converged", "stopped", "diverged" or "partitioned"; only with the first is
    `solution` the answer. `members` are the agents whose data is in it, and `missing` the
    members that were silent at the end. `history` has one entry for each time that the network's
    progress was measured, and `details` holds what the kind of problem adds, such as standard
    errors. `warnings` are doubts about the data or the answer."""

    status: str
    message: str
    solution: Vector
    names: list[str]
    objective: float | None
    seconds: float
    agents: list[dict[str, Any]] = field(repr=False)
    members: list[Any] = field(repr=False)
    history: list[dict[str, Any]] = field(repr=False)
    details: dict[str, Any] = field(repr=False)
    warnings: list[str] = field(default_factory=list)
    missing: list[Any] = field(default_factory=list)

    @property
    def x(self) -> Vector:
        return self.solution

    @property
    def fun(self) -> float:
        return float("nan") if self.objective is None else self.objective

    @property
    def success(self) -> bool:
        return self.status == "converged"

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: the fields, with the details beside them."""
        solution = [float(value) if np.isfinite(value) else None for value in self.solution]
        fields = vars(self) | {"solution": solution}
        del fields["details"]
        return {"version": stored.VERSION, **fields, **_listed(self.details)}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """A figure of the error and the objective over time, also saved to `path` if given."""
        figure = stored.plot(self.to_dict())
        if path is not None:
            figure.savefig(Path(path))
        return figure

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, history.csv and, with matplotlib, convergence.png, as `--out` does."""
        stored.save(self.to_dict(), Path(folder))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Result:
        """Read what `save` wrote, from its folder or its result.json. Raises InputError."""
        return Result(**stored.load(Path(path)))

    def predict(self, rows: str | os.PathLike[str], **layout: Any) -> Vector:
        """For a regression: the value, probability or rate for each row of a table, and NaN where
        a feature is missing. `layout` takes table keys, such as `decimal`, and the `site` where
        each has its own intercept. Raises InputError."""
        from peeropt.results.prediction import predict

        if not self.success:
            raise InputError(f"this result is {self.status}, so it is no model: {self.message}")
        return predict(self.details, self.solution, Path(rows), layout)


def _listed(value: Any) -> Any:
    """With arrays as lists."""
    if isinstance(value, dict):
        return {key: _listed(item) for key, item in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], np.ndarray):
        return [item.tolist() for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value
