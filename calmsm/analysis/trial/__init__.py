"""From the arguments of emulate_trial to the engine, and from its clones to a sample."""
