"""The paper's solver, as written."""
