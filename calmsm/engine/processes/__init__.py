"""The processes: each one's factor of the weight, and its block of restrictions."""
