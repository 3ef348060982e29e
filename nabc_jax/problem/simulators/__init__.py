"""What can stand as a problem's simulator: a function, a `Table` or a `Likelihood`."""
