"""The report on a whole table. Importing this loads pandas."""
