"""An emulated trial on arrays: who follows each strategy, and the weights of those who do."""
