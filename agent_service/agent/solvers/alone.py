"""The interior-point method on one agent's program by itself."""

from dataclasses import replace

import numpy as np

from agent_service.agent.solvers.steering import Steering
from agent_service.methods.interior.method import InteriorPoint
from agent_service.methods.interior.orders import Scale
from agent_service.methods.interior.sharing import keys_of
from agent_service.numerics.fronts import NO_VALUES, Separated
from agent_service.problems.program import Program
from agent_service.stopping.residuals import Outcome


def is_infeasible_alone(program: Program, tolerance: float) -> bool:
    """Whether no point meets this agent's own limits, whatever the others do."""
    own = replace(program, limits=[limit for limit in program.limits if limit.keys is None])
    method, steering = InteriorPoint(own, 1, own.start), Steering(tolerance, agrees=True)
    scales = method.begin(np.ones(len(keys_of(own))))
    method.obey(Scale(), Separated(scales, np.ones(1, bool), 0.0).expand(NO_VALUES, 0.0))
    waves = steering.seek_feasible()
    try:
        order = next(waves)
        while order is not None:
            order = waves.send(method.obey(order, NO_VALUES).readings)
    except StopIteration as end:
        return end.value is Outcome.INFEASIBLE and method.is_involved()
    return False
