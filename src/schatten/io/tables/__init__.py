"""From cells to a matrix, and back: the header, numbers, labels, and lists of entries."""
