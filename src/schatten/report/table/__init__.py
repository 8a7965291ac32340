"""The report on a table: what to keep of its fit, and what to say of it."""
