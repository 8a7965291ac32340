"""Complex matrices, fitted as real ones.

A complex row is a real one of twice the length, whose cells go in pairs. The rows `x` and `1j * x`
together make a real matrix with each singular value twice, so a real solver that judges a pair by
its modulus solves the complex problem.
"""
