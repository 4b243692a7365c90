"""The self-tuning proximal interior Newton step."""
