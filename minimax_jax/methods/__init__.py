"""The public recipes, and the paper's algorithms."""
