"""`indirect` and what is built on it: its rounds, sampling a learnt likelihood, checks, groups and model choice."""
