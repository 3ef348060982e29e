"""Rejection, MCMC and SMC, over one shared step that simulates a batch and scores it."""
