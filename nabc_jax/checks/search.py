"""The check `search`: was the posterior found within a wide prior, and found again from another start?"""

from ..results.verdict import Verdict
from .fitted import Findings, Fitted


def check_search(fit: Fitted) -> Findings:
    """Report on the search, if the networks began where it ended."""
    search = fit.search
    if search is None:
        return Findings()
    info = {"search": search._asdict()}
    searches = len(set(search.number))
    spent = f"{search.simulations[-1]:,} simulations"
    if search.arrivals >= 2:
        message = f"The prior is wide, so {spent} went on finding the posterior. Of {searches} searches from different "
        message += f"starts, {search.arrivals} reached the best place."
        message += f" The fit weighed the {search.places} places that they found." * (search.places > 1)
        return Findings([Verdict("search", True, message)], info=info)
    if not search.arrivals:
        cause = "had not yet closed in on the posterior"
    elif searches - search.unfinished == 1:
        cause = "found a place, but could not try again from another start"
    else:
        cause = f"found different places from {searches} starts, and the best only once"
    message = f"The prior is wide, and in {spent} the search {cause}. So the posterior may lie elsewhere."
    advice = f"{fit.more_simulations} About {search.wanted:,} in all should do. A narrower prior would help too."
    return Findings([Verdict("search", False, message, advice)], info=info)
