"""Neural networks as consensus problems."""
