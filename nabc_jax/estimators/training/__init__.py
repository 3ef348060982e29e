"""The one trainer of densities, its optimisers, and the evaluation of a density on many examples."""
