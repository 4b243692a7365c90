"""Every number that steers the iterates or the status."""

PROBES = 3  # random products that estimate a row's length; fewer would often cancel by chance
HARMLESS = 0.01  # the relative error of a direction that costs an interior method no steps
SHORT_LOOP = 40
SWEEPS = 6  # of Ruiz's scaling; each takes the square root of the imbalance that is left
