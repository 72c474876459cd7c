"""Where masks cannot hide a site's own numbers. The job alone tells, so it is known before anything is sent."""

from fedpd.algorithms.base import algorithms
from fedpd.runtime.job import Config

OWN_DATA = ("sites", "images")


def exposures(config: Config, sites: int) -> list[str]:
    """Without any, a site's door refuses all vectors but masked sums, and `auto` picks a method that needs no more."""
    method, data = config["algorithm"]["name"], config["data"]
    vertical, shares = config["partition"]["name"] == "vertical", config["participation"]
    some_sleep = shares != 1 and shares not in ((1,), (1,) * sites)
    found = {
        "with two sites, each gets the other's part of a sum by taking away its own": sites == 2,
        "in a vertical split, all parties see the targets, the hashed ids, and vectors with an entry for each row": (
            vertical
        ),
        f"algorithm={method} shows this site's own vectors to other sites, or sums of only some": (
            method != "auto" and not algorithms.build(config["algorithm"]).only_sums
        ),
        "algorithm=auto may pick a method that shows this site's own vectors to others": (
            method == "auto" and (data["name"] not in OWN_DATA or config["compression"]["name"] != "none")
        ),
        "when some sites sleep (participation=), sums over few or changing sites show a site's own part": some_sleep,
        "problem.cv=sites takes sums without each site in turn, which show that site's own": (
            config["problem"].get("cv") == "sites"
        ),
        "with data.site_effects, the Hessian holds each site's own sum of every column": data.get("site_effects"),
        "a simulated attack takes sums over only the honest sites": config["attack"]["name"] != "none",
    }
    return [text for text, holds in found.items() if holds]
