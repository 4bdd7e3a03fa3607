"""Which agent a request is for. One app serves all agents of a process; see `grouping`."""

from typing import Annotated

from fastapi import Depends
from starlette.requests import HTTPConnection

from agent_service.errors import BusyError
from agent_service.service.runner import Runner

RUNNERS: set[Runner] = set()  # All of this process.
RUNNER = "peeropt.runner"  # The key of a request's scope.


async def any_runner(connection: HTTPConnection) -> Runner:
    return connection.scope[RUNNER]


AnyRunner = Annotated[Runner, Depends(any_runner)]


async def ready_runner(runner: AnyRunner) -> Runner:
    runner.at_work()
    if stall := runner.stall():
        raise BusyError(stall)
    return runner


Ready = Annotated[Runner, Depends(ready_runner)]
