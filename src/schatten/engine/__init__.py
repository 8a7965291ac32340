"""Row blocks, who runs them, and the compiled kernels."""
