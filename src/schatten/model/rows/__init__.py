"""One row under a given model: its posterior, its verdicts, and how typical it is."""
