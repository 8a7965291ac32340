"""The solvers. Each is written once, against the passes that the engine runs."""
