"""The supervisor's process, which `spawn.py` starts."""

from agent_service.garbage import seldom_collected
from peeropt.running.local.spawn import trim_process

trim_process()
with seldom_collected():  # Imports and compiling make many objects, and little garbage.
    from peeropt.running.local.supervisor import Supervisor

    Supervisor().main()
