"""The one place where a run's solver is chosen."""

from agent_service.agent.messages import Plan, Way
from agent_service.agent.solvers.base import Solver, Surroundings
from agent_service.agent.solvers.mixing import Gossiped, InRounds
from agent_service.agent.solvers.relayed import Relayed
from agent_service.assignment import Assignment
from agent_service.errors import InputError
from agent_service.methods import Choice
from agent_service.numerics.arrays import Vector
from agent_service.problems.base import Model
from agent_service.problems.program import Program

# With more variables, it costs too much that every agent receives and factorizes each Hessian.
_MOST_RELAYED = 128
_SOLVERS = {"newton": Solver, "relay": Relayed, "gossip": Gossiped, "rounds": InRounds}
# The ways in which a deposit can stand in for its agent.
KEEPING: tuple[Way, ...] = "relay", "newton", "interior"


def choose_way(assignment: Assignment, choice: Choice, model: Model) -> Way:
    """`auto` goes straight to `newton` where that is known to do better. Raises InputError."""
    if isinstance(model, Program):
        if choice.takes_programs:
            return "interior"
        raise InputError(
            "Kinks, private limits and shared resources need the method 'auto' or 'newton', "
            "or 'nrc' with the relay, and no step or shortcuts given."
        )
    if choice.options.coordinated:
        return "newton"
    if choice.options.hands_over and choice.mixing is None and not choice.moving:
        large = len(model.start) > _MOST_RELAYED
        uneven = assignment.directed or assignment.varying
        if large or uneven or bool(model.region.constraints) or choice.schedule == "rounds":
            return "newton"
    return choice.exchange(assignment.suits_relay)


def make_solver(around: Surroundings, plan: Plan, model: Model, x: Vector) -> Solver:
    """The one that the plan's epoch names."""
    if isinstance(model, Program):
        from agent_service.agent.solvers.interior import Interior  # It loads scipy.

        return Interior(around, plan, model, x)
    return _SOLVERS[plan.epoch.way](around, plan, model, x)


def make_audit(around: Surroundings, plan: Plan, model: Model, x: Vector) -> Solver:
    """A solver that finds the answer near x, to show how far off x is."""
    from agent_service.agent.solvers.interior import Interior

    program = model.as_program()
    assert isinstance(program, Program)
    return Interior(around, plan, program, x, warmth=1e-8)
