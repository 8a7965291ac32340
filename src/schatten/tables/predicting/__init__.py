"""Each cell as the other cells predict it: its row, its groups, its neighbours in time."""
