"""Principal component pursuit, and nuclear norm completion: the convex relatives."""
