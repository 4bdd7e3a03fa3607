"""An agent's side of each way to solve a problem. A solver alone owns the iterate."""
