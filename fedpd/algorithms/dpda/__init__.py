"""The DPDA methods, for private conic constraints."""
