"""Where simulations come from: a simulator, a `Table`, or nowhere, as with a `Likelihood`."""
