"""Newton-Raphson Consensus for agents with their own variables and limits.

Each agent's model is that of a primal-dual interior-point step. `rows` lists its limits, `units`
finds the sizes of things, `point` is its iterate and its update, and `orders` what the root says.
"""
