"""How good a saved model is, from the held-out scores of its fit."""

import numpy as np

from raykern.files.json_value import Json
from raykern.files.table import listing

_MEANINGS = {
    "r2": " (1 is perfect, and 0 is no better than the mean)",
    "coverage": " (of ± 1.96 std, which should be 0.95)",
    "crps": " (the error of its whole distributions; lower is better)",
    "missed_below": " (the share of rows under its 2.5% quantile)",
    "missed_above": " (the share of rows over its 97.5% quantile)",
    "auc": " (1 is perfect, and 0.5 is chance)",
    "log_loss": " (lower is better)",
    "runs_rmse": " (with the neighbouring rows of the file held out too)",
    "runs_accuracy": " (with the neighbouring rows of the file held out too)",
}


def headline(description: Json) -> str | None:
    """For a plot's title. None for a model that has no scores."""
    if not (scores := description["models"].get("model", {}).get("scores")):
        return None
    names = {"accuracy": "accuracy", "rmse": "RMSE", "r2": "R²"}
    each = (f"{names[k]} {_rounded(np.ravel(v)[0])}" for k, v in scores.items() if k in names)
    return f"On held-out rows: {', '.join(each)}"


def assessment(description: Json) -> dict[str, str]:
    """A sentence, and then every score."""
    model = description["models"].get("model", {})
    return {**_in_short(model.get("scores", {})), **_scores(model, description["facts"])}


def _in_short(scores: Json) -> dict[str, str]:
    unseen = "its group" if scores.get("held_out") == "groups" else "that row"
    rows = f"predicting each of {scores.get('n_rows', 0):,} rows without having seen {unseen}"
    if "trivial_accuracy" in scores:
        ours, guess = scores["accuracy"], scores["trivial_accuracy"]
        text = f"it was right {ours:.1%} of the time, and the commonest class {guess:.1%}"
    elif "trivial_rmse" in scores:
        ours, guess = (
            listing(list(np.ravel(scores[k])), 4, _rounded) for k in ("rmse", "trivial_rmse")
        )
        text = f"it erred by about {ours}, and the plain mean by {guess}"
    else:
        return {}
    return {"in short": f"{rows}, {text}"}


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def _scores(model: Json, facts: Json) -> dict[str, str]:
    lines, scores = {}, dict(model.get("scores", {}))
    ours = "leave-groups-out" if scores.pop("held_out", "rows") == "groups" else "leave-one-out"
    ours = "held-out" if model.get("kind") in ("sum", "average") and "groups" not in ours else ours
    for name, score in scores.items():
        if name == "recall":  # the worst classes first, since only a dozen are shown
            known = [pair for pair in zip(score, facts["classes"]["values"]) if pair[0] is not None]
            each = [f"{recall:.3g} of {label!r}" for recall, label in sorted(known)]
        else:
            each = [_rounded(value) for value in np.ravel(score) if value is not None]
        whose = "trivial model's" if name.startswith("trivial_") else ours
        whose = "leave-runs-out" if name.startswith("runs_") else whose
        if each and name != "n_rows":
            title = name.removeprefix("trivial_").removeprefix("runs_").replace("_", " ")
            lines[f"{whose} {title}"] = listing(each, shown=str) + _MEANINGS.get(name, "")
    return lines
