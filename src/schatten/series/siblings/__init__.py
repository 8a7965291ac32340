"""Series beside each other: how they are related, and which one is at fault."""
