"""Steps for long rows and sparse observations: a Newton step in U, then one in V."""
