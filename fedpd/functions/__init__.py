"""The mathematics of losses, proxes and cones."""
