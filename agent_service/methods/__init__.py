"""The methods, each imported only when a run needs it, and the check that one suits a problem."""

from dataclasses import dataclass
from importlib import import_module
from typing import Literal

from pydantic import Field

from agent_service.errors import InputError, listing, suggestion
from agent_service.methods.base import REGISTRY, Method, Options
from agent_service.problems.base import Problem
from agent_service.settings import Json, Settings, parse

BUILT_IN = {
    "auto": "auto",
    "newton": "auto",
    "next": "next",
    "nrc": "nrc",
    "fnrc": "nrc",
    "jc": "nrc",
    "gdc": "nrc",
    "epda": "epda",
    "proximal-next": "proximal",
    "pricing": "ofdma.pricing",
    "lxgp-rm": "ofdma.direct",
    "lxlp-rm": "ofdma.direct",
    "gxgp-cm": "ofdma.direct",
    "sc": "ofdma.single_cell",
    "sc-ni": "ofdma.single_cell",
    "wmmse": "ofdma.wmmse",
    "d-gradient": "baselines.gradient",
    "dsm": "baselines.gradient",
    "dcm": "baselines.control",
    "admm": "baselines.admm",
    "admm-plus": "baselines.admm",
    "d-nesterov": "baselines.nesterov",
    "dlpds": "baselines.primal_dual",
}

_IN_WORDS = {
    "nonsmooth": "a nonsmooth regularizer",
    "bounds": "bounds",
    "constraints": "constraints",
    "nonconvex": "a nonconvex cost",
    "blocks": "localized blocks",
    "directed": "one-way links",
    "varying": "a time-varying graph",
}


def find_method(name: object) -> type[Method]:
    if isinstance(name, str) and name in BUILT_IN:
        import_module(f"{__name__}.{BUILT_IN[name]}")
    if not isinstance(name, str) or name not in REGISTRY:
        known = dict.fromkeys([*BUILT_IN, *REGISTRY])
        raise InputError(f"method.name: unknown method {name!r}. {suggestion(str(name), known)}")
    return REGISTRY[name]


class _Running(Settings):
    """The keys that every method takes, beside its name and schedule."""

    mixing: Literal["relay", "gossip"] | None = None
    interval_ms: float = Field(0.0, ge=0, le=6e4)


@dataclass(frozen=True)
class Choice:
    """A validated `[method]` section."""

    name: str  # As the user gave it.
    method: type[Method]
    schedule: str
    options: Options
    mixing: Literal["relay", "gossip"] | None = None  # None: whichever suits.
    interval_ms: float = 0.0
    convex: bool = True  # As far as the kind of problem says.
    moving: bool = False  # Likewise.

    def section(self) -> Json:
        given = self.options.model_dump(mode="json", exclude_unset=True)
        given |= {key: value for key in _Running.model_fields if (value := getattr(self, key))}
        return {"name": self.name, "schedule": self.schedule, **given}

    @property
    def is_nrc(self) -> bool:
        """Whether NRC was asked for by name. It then relays even where `auto` would not."""
        return self.name == "nrc"

    @property
    def takes_programs(self) -> bool:
        """Whether agents may keep their own variables and limits, in interior-point models."""
        options = self.options
        is_relayed = self.is_nrc and not options.tuned and self.schedule == "async"
        return options.coordinated or (
            (options.hands_over or is_relayed) and self.mixing != "gossip"
        )

    def exchange(self, suits_relay: bool) -> Literal["relay", "gossip", "rounds"]:
        """How the agents mix. Whoever gives a step asks for the paper's own recurrence."""
        if self.schedule == "rounds":
            return "rounds"
        stepped = self.options.tuned or "step_size" in self.options.model_fields_set
        return self.mixing or ("relay" if suits_relay and not stepped else "gossip")

    def check(self, problem: Problem, features: set[str]) -> None:
        """Refuse a pairing that cannot work; `features` are those of the network."""
        kinds = self.method.kinds
        if kinds is not None and problem.kind not in kinds:
            raise InputError(
                f"method {self.name!r} is for {listing(kinds)} problems, not {problem.kind}. "
                "Use 'auto'."
            )
        needed = features | problem.features_used() | (set() if problem.convex else {"nonconvex"})
        if self.takes_programs and problem.makes_programs():
            needed -= {"nonsmooth", "bounds", "constraints"}
        if unmet := sorted(needed - self.method.handles):
            what = " or ".join(_IN_WORDS[feature] for feature in unmet)
            other = "'auto'" if kinds else "'auto' or 'next'"
            raise InputError(f"method {self.name!r} cannot handle {what}. Use {other}.")
        if self.mixing == "relay" and (unfit := sorted(features & {"directed", "blocks"})):
            raise InputError(
                f"method.mixing: the relay cannot handle {_IN_WORDS[unfit[0]]}. Use 'gossip'."
            )
        if problem.moving and (self.schedule == "rounds" or self.options.coordinated):
            raise InputError(
                f"the data of {problem.kind} keeps changing, which neither rounds nor the "
                "coordinated Newton method can follow. Use 'auto', 'nrc' or 'next', in 'async'."
            )
        self.options.check(problem)


def choose_method(section: Json, problem: Problem) -> Choice:
    """Validate a `[method]` section. Raises InputError."""
    options = dict(section)
    name = options.pop("name", "auto")
    method = find_method(problem.method_for(name) if isinstance(name, str) else name)
    schedule = options.pop("schedule", method.schedules[0])
    if schedule not in ("async", "rounds"):
        hint = suggestion(str(schedule), ("async", "rounds"))
        raise InputError(f"method.schedule: unknown schedule {schedule!r}. {hint}")
    if schedule not in method.schedules:
        raise InputError(
            f"method {name!r} runs only with schedule = {method.schedules[0]!r}. "
            f"For {schedule!r}, use 'auto'."
        )
    known = ["name", "schedule", *_Running.model_fields, *method.Options.model_fields]
    for key in options.keys() - known:
        raise InputError(f"method: {name!r} has no key {key!r}. {suggestion(key, known)}")
    common = {key: options.pop(key) for key in _Running.model_fields if key in options}
    running, own = parse(_Running, common, "method"), parse(method.Options, options, "method")
    if running.mixing and schedule == "rounds":
        raise InputError(
            'method.mixing is for schedule = "async". In rounds, weights do the mixing.'
        )
    if running.mixing and own.coordinated:
        raise InputError(
            "method.mixing: the coordinated Newton method mixes nothing. Leave it out."
        )
    mixing, interval_ms = running.mixing, running.interval_ms
    return Choice(name, method, schedule, own, mixing, interval_ms, problem.convex, problem.moving)
