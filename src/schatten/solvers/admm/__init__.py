"""The paper's iteration as written, and the starts that it needs on real data."""
