"""Arguments, formulas and rows become the engine's problems; its failures become errors."""
