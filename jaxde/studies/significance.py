"""Wilcoxon tests of each algorithm against a baseline."""

import numpy as np
import pandas as pd
from scipy import stats

from jaxde.common.checks import check_choice, unknown
from jaxde.results.result import Result
from jaxde.studies.samples import tidy, tied_at_target

TESTS = ("rank-sum", "signed-rank")
CORRECTIONS = ("holm", "none")
OUTCOMES = ("win", "tie", "loss")
MARKS = dict(zip(OUTCOMES, "+=-", strict=True))


def compare(
    runs: Result | pd.DataFrame,
    baseline: str | None = None,
    *,
    test: str = "rank-sum",
    correction: str = "holm",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Test each algorithm against a baseline on each problem, two-sided.

    Args:
        runs: A `Result`, or a table with one row a run, such as a study's `runs.csv`.
        baseline: An algorithm's label; by default the first.
        test: Wilcoxon's `"rank-sum"` test, or his `"signed-rank"` test, which pairs runs by seed.
        correction: `"holm"` adjusts for all the tests of one budget; `"none"` does not. The
            longest runs of all problems count as one budget, the second longest as another.
        alpha: The significance level.

    Returns:
        One row for each problem and other algorithm: `p`, `p_adjusted`, and `outcome`, which is
        `"win"` where the algorithm is significantly better than the baseline, `"loss"` where it
        is worse, and otherwise `"tie"`. Failed runs rank last. Runs that stopped at their
        target tie with each other, however far they overshot it.

    Example:
        >>> import pandas as pd
        >>> runs = pd.DataFrame({"algorithm": [*"aaaaabbbbb"], "fun": range(10)})
        >>> compare(runs)[["algorithm", "outcome"]].to_numpy().tolist()
        [['b', 'loss']]
    """
    check_settings(test, correction, alpha)
    frame, keys = tidy(runs)
    labels = list(frame["algorithm"].unique())
    baseline = labels[0] if baseline is None else baseline
    if baseline not in labels:
        raise unknown("baseline", baseline, labels)
    frame = tied_at_target(frame, keys)

    frame["family"] = _families(frame, keys)

    rows = []
    for name, group in frame.groupby(keys, sort=False, observed=True, dropna=False):
        samples = dict(list(group.groupby("algorithm", sort=False, observed=True)))
        reference = samples.pop(baseline, None)
        if reference is not None:
            method = _rank_sum if test == "rank-sum" else _signed_rank
            family = group["family"].iloc[0]
            rows += [(*name, k, family, *method(one, reference)) for k, one in samples.items()]
    table = pd.DataFrame(rows, columns=[*keys, "algorithm", "family", "p", "better"])
    table["p_adjusted"] = table["p"] = table["p"].astype(float)
    families = table["p"].groupby(table.pop("family"))
    if correction == "holm":
        table["p_adjusted"] = families.transform(lambda p: holm(p.to_numpy()))
    direction = np.where(table.pop("better"), "win", "loss")
    table["outcome"] = np.where(table["p_adjusted"] < alpha, direction, "tie")
    return table


def win_tie_loss(comparison: pd.DataFrame) -> pd.DataFrame:
    """Count each algorithm's wins, ties and losses in the table that `compare` returned.

    Example:
        >>> import pandas as pd
        >>> runs = pd.DataFrame({"algorithm": [*"aaaaabbbbb"], "fun": range(10)})
        >>> win_tie_loss(compare(runs)).loc["b"].to_dict()
        {'win': 0, 'tie': 0, 'loss': 1}
    """
    if not isinstance(comparison, pd.DataFrame) or "outcome" not in comparison:
        raise TypeError("win_tie_loss takes the table that compare(runs) returns")
    flags = pd.DataFrame({name: comparison["outcome"] == name for name in OUTCOMES})
    return flags.groupby(comparison["algorithm"], sort=False).sum()


def check_settings(test: str, correction: str, alpha: float) -> None:
    """Refuse settings that `compare` does not know."""
    check_choice("test", test, TESTS)
    check_choice("correction", correction, CORRECTIONS)
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha}")


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment of p-values (SciPy has none)."""
    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1.0)


def _families(frame: pd.DataFrame, keys: list[str]) -> pd.Series | int:
    """Which runs' tests are corrected together. A study's readings name their `stage`."""
    if "stage" in frame:
        return frame["stage"]
    if "max_evals" not in keys:
        return 0
    problems = frame.groupby(
        [key for key in keys if key != "max_evals"], observed=True, dropna=False
    )
    return problems["max_evals"].rank(method="dense", ascending=False).fillna(0)


def _rank_sum(sample: pd.DataFrame, reference: pd.DataFrame) -> tuple[float, bool]:
    ranks = stats.rankdata(np.concatenate([sample["fun"], reference["fun"]]))
    if np.ptp(ranks) == 0:
        return 1.0, False
    ours, theirs = np.split(ranks, [len(sample)])
    return float(stats.mannwhitneyu(ours, theirs).pvalue), bool(ours.mean() < theirs.mean())


def _signed_rank(sample: pd.DataFrame, reference: pd.DataFrame) -> tuple[float, bool]:
    by = [name for name in ("instance", "seed") if name in sample]
    sample, reference = (one.sort_values(by) if by else one for one in (sample, reference))
    pairs = [one[by].reset_index(drop=True) for one in (sample, reference)]
    if "seed" not in by or pairs[0].duplicated().any() or not pairs[0].equals(pairs[1]):
        raise ValueError(
            "the signed-rank test pairs runs by seed, so every algorithm needs the same seeds, "
            "once each; use test='rank-sum' otherwise"
        )
    ours, theirs = (one["fun"].to_numpy() for one in (sample, reference))
    differ = ours != theirs
    if not differ.any():
        return 1.0, False
    difference = ours[differ] - theirs[differ]
    signed = np.sign(difference) * stats.rankdata(np.abs(difference))  # Finite, whatever came in.
    return float(stats.wilcoxon(signed).pvalue), bool(signed.sum() < 0)
