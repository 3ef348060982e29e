"""Studies of whether our own simulators, samplers and checks are right."""
