"""What the operating system allows this process, and how files are put in place."""
