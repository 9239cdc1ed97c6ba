"""A weighted mean of models. Of classifiers, it is that of their logits."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from scipy.special import softmax

from raykern.calibration.distribution import Distributions, including
from raykern.calibration.std_factors import StdFactors, factors_from_json, factors_to_json
from raykern.columns.moments import column_sizes
from raykern.columns.weights import Weighing, capped_weights, effective_count
from raykern.data.inputs import Inputs
from raykern.data.rows import Rows
from raykern.data.target import Target
from raykern.files.json_value import Json
from raykern.files.table import listing
from raykern.models.kernel import KernelModel
from raykern.models.model import (
    Answers,
    Leaf,
    Lender,
    Model,
    Outputs,
    save_distributions,
    save_parts,
)
from raykern.multiscale.saving import Writer
from raykern.tuning.weights import HeldOutDeviance, HeldOutLoss

SURPRISE = 3  # standard errors, by which new rows' loss may exceed the held-out rows'


@dataclass(frozen=True)
class Member:
    name: str
    model: Model
    weight: float = 0.0
    source: int | None = None  # an earlier member, whose scores are its further coordinates


@dataclass(frozen=True)
class Average:
    """The first member is a kernel on all the rows, even if it has no weight. Uncertainty follows
    its deviations, and updates are its own."""

    members: tuple[Member, ...]
    scores: Json
    std_factors: tuple[StdFactors, ...]  # from that kernel's deviations to the average's errors
    loss: tuple[float, float]  # a held-out row's: its mean and its standard deviation
    distributions: Distributions = ()
    follows_lead: bool = True  # beyond the edges, which it did not before format 14

    allows_missing = False

    @property
    def lead(self) -> KernelModel:
        return cast(KernelModel, self.members[0].model)

    @property
    def n_targets(self) -> int:
        return self.lead.n_targets

    @property
    def is_smooth(self) -> bool:
        return all(member.model.is_smooth for member in self.members)

    def lacks(self, wanted: Outputs) -> str | None:
        return self.lead.lacks(wanted)

    def predict(self, rows: np.ndarray, wanted: Outputs) -> Answers:
        if wanted.std or wanted.n_samples:
            lead = replace(self.lead, std_factors=self.std_factors)
            answers = lead.about(rows, wanted, partial(self._mixed, rows))
        else:
            answers = {"predictions": self._mixed(rows)}
        if wanted.probabilities:
            answers["probabilities"] = softmax(answers["predictions"], axis=1)
        if wanted.gradient or wanted.bound:
            slopes = replace(wanted, probabilities=False, std=False, n_samples=0)
            each = [(m.model.predict(rows, slopes), share) for m, share in self._kernels]
            for key in each[0][0].keys() - {"predictions"}:
                answers[key] = np.sum([share * part[key] for part, share in each], axis=0)
        return answers

    def _mixed(self, rows: np.ndarray, of_lead: np.ndarray | None = None) -> np.ndarray:
        """Where rows were held out beyond an edge, the first member alone predicted them, and trees
        are flat there. So beyond the edge, the mean changes as that member does."""
        lead, total = self.lead, self._weighted(rows, of_lead)
        if (
            self.follows_lead
            and lead.fit.plan.local.reach
            and (found := lead.beyond(rows))[0].any()
        ):
            (outside, edges), likelihood = found, lead.likelihood
            change = lead.fit.predict(rows[outside]) - lead.fit.predict(edges)
            total[outside] = likelihood.mean(likelihood.link(self._weighted(edges)) + change)
        return total

    def _weighted(self, rows: np.ndarray, of_lead: np.ndarray | None = None) -> np.ndarray:
        total, scores = np.zeros((len(rows), self.n_targets)), list[np.ndarray]()
        is_classifier = self.lead.softmax is not None
        for k, member in enumerate(self.members):
            if k == 0 and (of_lead is not None or not member.weight):
                scores.append(total if of_lead is None else of_lead)
            elif member.source is None:
                scores.append(member_scores(member.model, rows, is_classifier))
            else:
                wider = with_scores(rows, scores[member.source], self.lead)
                scores.append(member_scores(member.model, wider, is_classifier))
            total = total + member.weight * scores[k]
        return total

    @property
    def _kernels(self) -> list[tuple[Member, float]]:
        """The smooth members, the heaviest first, and their shares among themselves."""
        smooth = [m for m in self.members if m.model.is_smooth and m.source is None and m.weight]
        total = sum(member.weight for member in smooth)
        pairs = sorted(((m, m.weight / total) for m in smooth), key=lambda pair: -pair[1])
        return pairs or [(self.members[0], 1.0)]

    @property
    def updatable(self) -> "Average":
        return self

    @property
    def row_counts(self) -> list[int]:
        return self.lead.row_counts

    def refit(self, target: Target, values: np.ndarray, places: list[int] | None) -> Model:
        """The other members were for the old targets."""
        return self.lead.refit(target, values, places)

    def extend(self, rows: Rows) -> Model:
        """Only the first member learns the new rows. So the others' weights fade with their share
        of the rows, and they go if the new rows are unlike those that they know."""
        if not len(rows):
            return self
        first, others = replace(self.members[0], model=self.lead.extend(rows)), self.members[1:]
        losses = row_loss(self.lead, rows).of_rows(self._mixed(rows.X))
        error = self.loss[1] / effective_count(rows.every_weight) ** 0.5
        if np.average(losses, 0, rows.weights) > self.loss[0] + SURPRISE * error:
            warnings.warn(
                "The new rows are unlike those of the fit, and only its kernel can learn them, so "
                f"{listing([m.name for m in others])} left the model. Fit again to have them back.",
                stacklevel=4,
            )
            return first.model
        faded = len(rows) / (self.row_counts[0] + len(rows))
        first = replace(first, weight=first.weight + faded * (1 - first.weight))
        others = tuple(replace(m, weight=m.weight * (1 - faded)) for m in others)
        distributions = including(self.distributions, rows.targets)
        return replace(self, members=(first, *others), distributions=distributions)

    def attributes(self, weighing: Weighing) -> dict[str, object]:
        total = sum(member.weight for member in self.members) or 1
        shares = {member.name: member.weight / total for member in self.members if member.weight}
        return self._kernels[0][0].model.attributes(weighing) | {"members_": shares}

    def leaves(self) -> list[Leaf]:
        return [
            leaf._replace(takes_scores=member.source is not None)
            for member in self.members
            for leaf in member.model.leaves()
        ]

    def lent(self, lend: Lender) -> "Average":
        members = (replace(member, model=member.model.lent(lend)) for member in self.members)
        return replace(self, members=tuple(members))

    def save(self, folder: Writer, name: str) -> Json:
        return {
            "kind": "average",
            "parts": save_parts([member.model for member in self.members], folder, name),
            "members": [
                {"name": m.name, "weight": m.weight, "source": m.source} for m in self.members
            ],
            "scores": self.scores,
            "row_loss": self.loss,
            "follows_lead": self.follows_lead,
            **factors_to_json(self.std_factors),
            **save_distributions(self.distributions, folder, name),
        }

    @staticmethod
    def restored(parts: Sequence[Model], saved: Json, inputs: Inputs) -> "Average":
        pairs = zip(saved["members"], parts)
        members = tuple(Member(m["name"], part, m["weight"], m["source"]) for m, part in pairs)
        known = members, saved["scores"], factors_from_json(saved), tuple(saved["row_loss"])
        return Average(*known, follows_lead=saved.get("follows_lead", False))


def member_scores(model: Model, rows: np.ndarray, is_classifier: bool) -> np.ndarray:
    """Predictions, or the logarithms of the probabilities."""
    answers = model.predict(rows, Outputs(probabilities=is_classifier))
    return np.log(answers["probabilities"] + 1e-300) if is_classifier else answers["predictions"]


def with_scores(rows: np.ndarray, scores: np.ndarray, lead: KernelModel) -> np.ndarray:
    """On the scale of that kernel's function. Of classes, the logits against the first."""
    further = scores[:, 1:] - scores[:, :1] if lead.softmax else lead.likelihood.link(scores)
    return np.hstack([rows, further])


def row_loss(lead: KernelModel, rows: Rows) -> HeldOutLoss:
    """Each target's errors count in units of that kernel's. No single row's weight decides."""
    if lead.likelihood.objective == "poisson":
        return HeldOutDeviance(rows.targets, capped_weights(rows.every_weight), None)
    sizes = None if lead.softmax else column_sizes(np.array([lead.scores["rmse"]]))
    return HeldOutLoss(rows.targets, capped_weights(rows.every_weight), sizes)
