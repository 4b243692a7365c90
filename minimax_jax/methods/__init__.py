"""The algorithms, and the driver that runs any of them."""
