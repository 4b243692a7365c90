"""A user's function as a flat program: its identity, derivatives and structure."""
