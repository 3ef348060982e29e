"""Reading the tables that users bring, and writing CSV. Nothing here imports JAX."""
