"""Messages, links, members, the tree and injected faults. Nothing here knows of optimization."""
