"""The learnt likelihood of a vector of statistics."""
