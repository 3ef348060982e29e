"""The sampler of a log density. Nothing here knows a simulator or a network."""
