"""Learnt likelihoods: pytrees that know no prior, no simulator and no sampler."""
