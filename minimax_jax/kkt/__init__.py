"""KKT systems: eliminate what can be, factorise once, and solve often."""
