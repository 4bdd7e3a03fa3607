"""Whose fault an exception is."""

import sys
import traceback

from agent_service.agent.messages import Trouble
from agent_service.errors import InputError, NotFiniteError
from agent_service.stopping import Verdict

# A traceback that never leaves these packages has run none of a user's code.
_OURS = frozenset({"agent_service", "numpy", "scipy", "numba", "daqp", "pydantic"})
_CALLS_A_COST = "_call"  # A user's compiled function leaves no frame of its own, only this one.


def trouble_from(agent: str, error: Exception) -> Trouble:
    if isinstance(error, InputError):
        return Trouble(agent, "input", str(error))
    if isinstance(error, NotFiniteError):
        return Trouble(agent, "not finite", str(error))
    text = "".join(traceback.format_exception(error))
    for frame, _ in traceback.walk_tb(error.__traceback__):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        is_ours = package in _OURS or package in sys.stdlib_module_names
        if not is_ours or frame.f_code.co_name == _CALLS_A_COST:
            return Trouble(agent, "exception", text)
    return Trouble(agent, "bug", text)


def verdict_on(trouble: Trouble) -> Verdict:
    agent, message = trouble.agent, trouble.message
    return {
        "input": Verdict("stopped", message),
        "exception": Verdict("diverged", f"Agent {agent} raised:\n{message}"),
        "not finite": Verdict("diverged", f"Agent {agent} diverged: {message}."),
        "bug": Verdict(
            "stopped",
            f"Agent {agent} met a bug in peeropt itself, which says nothing about your problem. "
            f"Please report it:\n{message}",
        ),
    }[trouble.kind]
