"""Which method won a task, and whether by more than noise."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from cbwlc_torch.display import words
from cbwlc_torch.offline.estimates.estimators import mean_over_seeds
from cbwlc_torch.reports.sweep_jobs import Job


def winner(methods: Mapping[str, Sequence[Job]]) -> list[str]:
    """A sentence on the best two of these, compared seed by seed; none for a single method."""
    if len(methods) < 2:
        return []
    first, second, *_ = sorted(methods, key=lambda m: -fmean(job.reward for job in methods[m]))
    theirs = {job.settings["seed"]: job.reward for job in methods[second]}
    leads = [j.reward - theirs[s] for j in methods[first] if (s := j.settings["seed"]) in theirs]
    lead, reach = mean_over_seeds(leads) if leads else (0.0, None)
    if reach is None:
        verdict = f"It takes two seeds in common to tell its lead over {second} from noise."
    else:
        judged = "more than" if lead > reach else "within the"
        verdict = (
            f"Its lead over {second}, {words.figure(lead)} ± {words.figure(round(reach, 12))} "
            f"a round over {len(leads)} seeds, is {judged} noise."
        )
    caveat = " But it broke a limit." * any(job.broken for job in methods[first])
    return [f"{first} earned the most. {verdict}{caveat}"]
