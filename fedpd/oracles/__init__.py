"""How the losses and constraints of all hosted clients are evaluated together."""
