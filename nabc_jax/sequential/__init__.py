"""The loop of `indirect`: simulate, learn the likelihood, sample, and check. docs/architecture.md has its outline."""
