"""Speed and memory, each as a ratio to a tuned peer in the same run."""
