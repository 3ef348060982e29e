"""The sampler of a log density. Nothing here knows a simulator or a network.

NumPy drives it, and only the density is compiled. One run samples many likelihoods, and a sampler written in JAX would
be compiled again for each new shape. Plain Python can also change its moves, and run longer, as the diagnostics ask.

It is not a library's NUTS, which neither jumps between modes nor moves discrete parameters. Most posteriors need no
gradient at all, so the Hamiltonian move is one among several.
"""
