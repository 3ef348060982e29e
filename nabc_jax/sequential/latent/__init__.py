"""The last stage of a fit with latent entries: learn their law from the same simulations, and draw their paths."""
