"""Whether a plugin is right: the checks, and the problems that they run on."""
