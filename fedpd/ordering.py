"""The order of sites: by their files, or by their names in a roster."""

import re


def natural(path: object) -> list[tuple[str, int, str]]:
    """For sorting without regard to letter case, and with numbers by value: site_2 comes before site_10."""
    parts = re.findall(r"(\D*)(\d*)", str(path))
    return [(text.casefold(), int(digits or -1), text + digits) for text, digits in parts]
