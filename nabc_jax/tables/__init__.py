"""Reading the tables that users bring. Nothing here imports JAX."""
