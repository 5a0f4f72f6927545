"""What everyone knows: algorithms and their agents, graphs, threats, messages, the model as a vector."""
