"""The check `sampling`: do the draws follow the posterior under the learnt likelihood?"""

from ..results.verdict import Verdict
from .fitted import Findings, Fitted

_ADVICE = (
    "They were run longer, and still have not mixed. The posterior may have several modes: a prior that rules out all "
    "but one would help."
)


def check_sampling(fit: Fitted) -> Findings:
    """Report the sampler's own diagnostics."""
    found = fit.sampling
    message = (
        f"The {found.chains:,} Markov chains gave {found.effective_sample_size:,.0f} effective draws or more of each "
        f"parameter, and R-hat is at most {found.r_hat:.3f}."
    )
    return Findings([Verdict("sampling", bool(found.trusted), message, "" if found.trusted else _ADVICE)])
