"""What an algorithm may ask: the three forms, which count every oracle call."""
