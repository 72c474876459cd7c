"""Methods in which all clients share one model, and add up their derivatives at it over the whole network."""
