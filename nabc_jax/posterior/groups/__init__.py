"""The sampler's moves for a density that is a product over groups."""
