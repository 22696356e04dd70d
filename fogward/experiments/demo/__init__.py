"""A stand-in for a real service, and for its users."""
