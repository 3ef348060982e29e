"""Learnt likelihoods, of statistics and of rows, behind one interface. They know no sampler and no prior."""
