"""Built-in methods that are written as any plugin is, on `fedpd.plugin` alone."""
