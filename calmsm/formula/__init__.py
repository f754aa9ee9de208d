"""From R syntax, transforms and history functions to design matrices."""
