"""Newton systems: factorise once, solve often."""
