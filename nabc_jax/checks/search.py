"""The check `search`: was the posterior found within a wide prior, and found again from another start?"""

from ..results.verdict import Verdict
from .fitted import Findings, Fitted

_MORE_TO_REPEAT = 3.0  # times the budget, which is advised if the best place was reached,
_MORE_TO_ARRIVE = 5.0  # and if it was not


def check_search(fit: Fitted) -> Findings:
    """Report on the search, if the networks began where it ended."""
    search = fit.search
    if search is None:
        return Findings()
    info = {"search": search._asdict()}
    searches = len(set(search.number))
    spent = f"{search.simulations[-1]:,} simulations"
    if search.is_confirmed and not search.is_like_the_data:
        message = f"The prior is wide, and in {spent} all {searches} searches ended where the simulations are unlike "
        message += "the data. Either the model cannot give these data, or it does so in a corner that they all missed."
        return Findings([Verdict("search", False, message, "If you trust the model, narrow its prior.")], info=info)
    if search.is_confirmed and fit.target.groups is not None:
        message = f"The prior is wide, so {spent} went on finding the posteriors of {search.arrivals} single groups."
        return Findings([Verdict("search", True, message)], info=info)
    if search.is_confirmed:
        message = f"The prior is wide, so {spent} went on finding the posterior. Of {searches} searches from different "
        message += f"starts, {search.arrivals} reached the best place."
        message += f" The fit weighed the {search.places} places that they found." * (search.places > 1)
        return Findings([Verdict("search", True, message)], info=info)
    if not search.arrivals:
        cause = "had not yet closed in on the posterior"
    elif not search.is_like_the_data:
        cause = "found no place whose simulations are like the data"
    elif searches - search.unfinished == 1:
        cause = "found a place, but could not try again from another start"
    else:
        cause = f"found different places from {searches} starts, and the best only once"
    message = f"The prior is wide, and in {spent} the search {cause}. So the posterior may lie elsewhere."
    advice = fit.advice_for(_MORE_TO_REPEAT if search.arrivals else _MORE_TO_ARRIVE)
    return Findings([Verdict("search", False, message, f"{advice} A narrower prior would help too.")], info=info)
