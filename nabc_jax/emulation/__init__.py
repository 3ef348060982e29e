"""The emulator: a small network that learns the law of the statistics given the parameters."""
