"""One agent's own cost, as a model of all of x or as a program in the variables that it takes."""

import zlib
from base64 import b64decode, b64encode
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from agent_service.errors import InputError, listing
from agent_service.limits import MAX_VARIABLES
from agent_service.numerics.arrays import Indices, Vector
from agent_service.numerics.regions import Region
from agent_service.problems.base import LocalCost, Model, Site
from agent_service.problems.common import common_parts
from agent_service.problems.custom.cost import Embedded, UserCost
from agent_service.problems.custom.own import EmbeddedLimit, Own
from agent_service.problems.program import Multipliers, Program
from agent_service.settings import Json

_UNHELD = 2**16 - 1  # In place of the count of agents with limits on a variable that none holds.
_SINGLE = (
    "A cost or its gradient is computed in single precision, which has only 7 digits. Compute in "
    "float64, or set the tolerance to 1e-4."
)


@dataclass(kw_only=True)
class CodedProgram(Program):
    """The user's cost takes the variables at `places`, and its constraints are the first limits."""

    places: Indices
    constraints: int

    def describe(self, x: Vector, multipliers: Multipliers) -> Json:
        own = {
            "bounds": multipliers.bounds[self.places].tolist(),
            "constraints": [one.tolist() for one in multipliers.limits[: self.constraints]],
        }
        value = self.cost.value(x) + sum(term.value(x[term.places]) for term in self.proximals)
        return {"cost": value, "violation": self.violation(x), "multipliers": own}


@dataclass(kw_only=True)
class _Localized(Model):
    """Its state shows its own cost, since no all-reduce sums the objective."""

    held: Indices

    def view(self, x: Vector) -> Json:
        with suppress(Exception):  # The run has reported it; a state must still be shown.
            return {"cost": self.cost.value(x)}
        return {}

    def as_program(self) -> Program:
        return Program(self.cost, self.region, self.start, self.names, keys=self.held)


@dataclass
class CustomSite(Site):
    """`cost` and `own` are in the variables at `used`; `region`, `start` and `names` are of all.

    All members build programs once any has limits or a prox, or `is_partial` in a region that
    allows it. With localized `blocks`, this agent keeps the variables in those.
    """

    agent: str
    cost: UserCost
    own: Own | None
    used: Indices
    region: Region
    start: Vector
    names: list[str]
    blocks: dict[str, list[int]]
    is_partial: bool
    warning: str

    def __post_init__(self) -> None:
        if self.own and self.blocks:
            raise InputError(
                f"agent {self.agent}'s own limits or prox do not go with problem.holds"
            )
        held = [place for places in self.blocks.values() for place in places]
        if self.blocks and (lacking := sorted(set(self.used.tolist()) - set(held))):
            raise InputError(f"problem.holds: agent {self.agent} also needs {listing(lacking)}")

    def summary(self) -> Json:
        """For each variable, how many agents hold it and how many have limits on it."""
        flags = {"private": bool(self.own), "partial": self.is_partial and self.region.separable}
        summary: Json = {key: True for key, is_set in flags.items() if is_set}
        if self.cost.is_single(self.start[self.used]):
            summary["single"] = True
        if not (self.own or self.is_partial):
            return summary | {"everywhere": 1}
        counts = np.zeros((2, len(self.start)), np.uint16)
        counts[0, self.used] = 1
        if self.own:
            counts[1, self.used] = self.own.binds(self.start[self.used])
        return summary | {"counts": _packed(counts)}

    def merge(self, first: Json, second: Json) -> Json:
        merged = first | second
        if "counts" in first and "counts" in second:
            merged["counts"] = _packed(_unpacked(first["counts"]) + _unpacked(second["counts"]))
        if "everywhere" in first and "everywhere" in second:
            merged["everywhere"] = first["everywhere"] + second["everywhere"]
        return merged

    def agree(self, summary: Json, agents: int, rescale: bool) -> Json:
        agreed = {key: True for key in ("private", "partial", "single") if summary.get(key)}
        if not summary.get("private"):
            return agreed
        holders, binders = _unpacked(summary["counts"]).reshape(2, -1)
        holders = holders + summary.get("everywhere", 0)
        binds = bool(((holders > 1) & (binders > 0)).any())
        present = _packed(np.where(holders > 0, binders, _UNHELD))
        return agreed | {"binds": binds, "binders": present, "most": _packed(binders)}

    def carry(self, old: Json, new: Json) -> Json | None:
        """Remembers the most agents that have had limits on each variable, to warn of a loss."""
        if "most" not in old:
            return super().carry(old, new)
        most = _unpacked(old["most"])
        new = {"binders": _packed(0 * most), **new, "private": True}
        if old.get("partial") != new.get("partial"):
            new = new | {"partial": True}
        most = np.maximum(most, _unpacked(new["most"]) if "most" in new else 0)
        return new | {"most": _packed(most), "binds": old["binds"] or new.get("binds", False)}

    def model(self, preprocessing: Json, agents: int) -> Model:
        if preprocessing.get("private") or preprocessing.get("partial"):
            model: Model = self._program(preprocessing, agents)
        elif self.blocks:
            held = np.array([place for places in self.blocks.values() for place in places])
            region = common_parts(self.region, held, self.start, agents)["region"]
            sizes = {name: len(places) for name, places in self.blocks.items()}
            named = self.start[held], [self.names[k] for k in held]
            model = _Localized(self._cost_of(held), region, *named, sizes, held=held)
        else:
            cost = self._cost_of(np.arange(len(self.start)))
            model = Model(cost, self.region, self.start, self.names)
        if preprocessing.get("single"):
            model.if_stalled = _SINGLE
        return model

    def _places_in(self, held: Indices) -> Indices:
        order = np.argsort(held)
        return order[np.searchsorted(held, self.used, sorter=order)]

    def _cost_of(self, held: Indices) -> LocalCost:
        if np.array_equal(held, self.used):
            return self.cost
        return Embedded(self.cost, self._places_in(held), len(held))

    def _program(self, preprocessing: Json, agents: int) -> Program:
        is_whole = not preprocessing.get("partial")
        held = np.arange(len(self.start)) if is_whole else self.used
        parts, places = common_parts(self.region, held, self.start, agents), self._places_in(held)
        own = self.own or Own(np.outer([-np.inf, np.inf], np.ones(len(places))), [], [])
        limits, region = own.limits, parts["region"]
        if not np.array_equal(held, self.used):
            limits = [EmbeddedLimit(limit, places, len(held)) for limit in limits]
        lower, upper = region.lower.copy(), region.upper.copy()
        lower[places] = np.maximum(lower[places], own.bounds[0])
        upper[places] = np.minimum(upper[places], own.bounds[1])
        for k in np.flatnonzero(lower > upper)[:1]:
            raise InputError(
                f"The private constraints have no common point: the bounds of agent {self.agent} "
                f"on {self.names[held[k]]} exclude the shared ones."
            )
        parts["region"] = Region(
            len(held), lower=lower, upper=upper, l1=region.l1, linear=region.linear
        )
        parts["limits"] = limits + parts["limits"]
        parts["proximals"] += [replace(term, places=places) for term in own.proximals]
        return CodedProgram(
            cost=self._cost_of(held),
            start=np.clip(self.start[held], lower, upper),
            names=[self.names[k] for k in held],
            warnings=self._lost_limits(preprocessing, held),
            binds_others=preprocessing.get("binds", False),
            is_whole=is_whole,
            places=places,
            constraints=len(limits),
            **parts,
        )

    def _lost_limits(self, preprocessing: Json, held: Indices) -> list[str]:
        if "most" not in preprocessing:
            return []
        is_lost = _unpacked(preprocessing["binders"]) < _unpacked(preprocessing["most"])
        if not is_lost[held].any():
            return []
        names = listing([self.names[k] for k in np.flatnonzero(is_lost)], 20)
        return [
            f"The problem has changed: an agent's constraints on {names} are no longer part of it, "
            "so those variables are now unconstrained by that agent."
        ]

    def report(self) -> Json:
        return {"warning": self.warning} if self.warning else {}


def _packed(counts: np.ndarray) -> str:
    """Most are alike, so they take a few bytes."""
    return b64encode(zlib.compress(counts.astype("<u2").tobytes(), 1)).decode()


def _unpacked(text: str) -> np.ndarray:
    return np.frombuffer(zlib.decompressobj().decompress(b64decode(text), 4 * MAX_VARIABLES), "<u2")
