"""One process a file: its factor of the weight, and its block of restrictions."""
