# The primary config, unless --config-name names another.
defaults:
  - fedpd
