"""Moving objects in video."""
