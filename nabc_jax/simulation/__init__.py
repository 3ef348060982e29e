"""The one way to simulate, on devices or on the host, and the random streams that it draws from."""
