"""What the commands on tables do between reading a file and writing its results."""
