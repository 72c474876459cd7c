"""The YAML configuration, shipped as `fedpd.conf`."""
