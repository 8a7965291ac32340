"""What `schatten demo` runs. Each job damages real data that a dependency ships, and repairs it.

A job takes a folder, writes its files there, and returns a line on how well it did.
"""
