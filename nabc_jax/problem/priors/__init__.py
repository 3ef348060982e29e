"""Priors: sampling, densities, and the map to unconstrained space."""
