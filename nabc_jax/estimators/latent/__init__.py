"""The law of a simulator's latent values, given the parameters and the data. `smoother.py` puts the parts together."""
