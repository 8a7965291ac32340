"""What each cell of one tile should be, and how sure that is. Time is the first axis."""
