"""What a finished fit keeps, and what it says of rows, columns and cells."""
