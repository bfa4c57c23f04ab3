"""One module for each command, with its `USAGE`, `EXAMPLES`, `add_arguments` and `run`."""
