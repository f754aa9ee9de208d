"""The public functions and their results: the only place where all the packages meet."""
