"""One agent, with no I/O. Each module here uses only those below it.

agent        receives and polls, and derives the status
root         what the tree's root does: it plans, runs a procedure, and gives the verdict
member       what every agent does on the tree: census, plan, call and report
procedures/  the root's side of each solver, which asks its questions through `inquiry`
planning     from a census to a plan
keeping      the models that stand in for absent members
work         this agent's site, model and solver
solvers/     each joins a method to an exchange; `choosing` picks one
messages     what travels on the tree
"""

from agent_service.agent.agent import Agent

__all__ = ["Agent"]
