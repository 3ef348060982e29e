"""How far off a learnt likelihood leaves the posterior, as held-out simulations and its members show."""
