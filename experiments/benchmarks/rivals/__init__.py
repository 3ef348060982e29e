"""One program for each tool in the comparison. Each runs in the environment of its tool."""
