"""The scoreboard: the default fit on many kinds of data, beside a peer and an earlier run."""

import json
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import raykern
from jobs.benchmarks.cases import Case, Result, every_case
from jobs.benchmarks.harness import Heading, Row, Settings
from jobs.benchmarks.page import provenance
from jobs.benchmarks.peers import cache_folder, peer_result

Runs = dict[int, Result]  # by seed
NOTABLE = 0.01  # a smaller change is not marked, however steady the seeds are


@dataclass(frozen=True)
class Line:
    case: Case
    ours: Runs
    peer: Result | None
    earlier: Runs

    @property
    def against_peer(self) -> float | None:
        return self.peer and _ratio(_mean(self.ours).loss, self.peer.loss)

    @property
    def before(self) -> Result | None:
        """At the same seeds, if the earlier run has them all."""
        same = {seed: self.earlier[seed] for seed in self.ours if seed in self.earlier}
        return (
            _mean(same if len(same) == len(self.ours) else self.earlier) if self.earlier else None
        )

    @property
    def change(self) -> float | None:
        return self.before and _ratio(_mean(self.ours).loss, self.before.loss) - 1

    @property
    def verdict(self) -> str:
        """Whether the change is notable, and takes the loss beyond that of every earlier seed."""
        now, losses = _mean(self.ours).loss, [own.loss for own in self.earlier.values()]
        if abs(self.change or 0) < NOTABLE or min(losses) <= now <= max(losses):
            return ""
        return "better" if now < min(losses) else "WORSE"

    def cells(self) -> Row:
        worst = max(own.loss for own in self.ours.values())
        ratio = "" if self.against_peer is None else f"{self.against_peer:.3f}"
        change = "" if self.change is None else f"{self.change:+.1%} {self.verdict}"
        return (
            f"{self.case.name}, {self.case.loss}",
            _shown(_mean(self.ours)),
            f"{worst:.4g}",
            _shown(self.peer),
            ratio,
            _shown(self.before),
            change,
        )


def run(settings: Settings) -> Iterator[Row]:
    cases = [c for c in every_case(settings) if any(word in c.name for word in settings.only)]
    if not cases:
        raise SystemExit(f"No case has {' or '.join(settings.only)} in its name.")
    earlier, lines = read_runs(settings.earlier) if settings.earlier else {}, []
    titles = (
        "case",
        "raykern: loss, cover, time",
        "worst seed",
        "the peer",
        "ratio",
        "earlier",
        "change",
    )
    widths = (29, 26, 10, 26, 7, 26, 14)[: None if earlier else -2]
    settings.warm("local").close()
    yield Heading(*map(str.ljust, titles, widths))
    with tempfile.TemporaryDirectory() as scratch:
        cache = Path(scratch) if settings.quick else cache_folder()
        for case in cases:
            ours = {seed: _ours(case, seed) for seed in settings.seeds}
            assert np.isfinite([own.loss for own in ours.values()]).all(), f"{case.name} is wrong"
            peer = peer_result(case, cache, settings.fits_peers)
            lines.append(Line(case, ours, peer, earlier.get(case.name, {})))
            yield tuple(map(str.ljust, lines[-1].cells(), widths))
    if settings.save is not None:
        write_runs(settings.save, {line.case.name: line.ours for line in lines})
    yield from summary(lines)


def _ours(case: Case, seed: int) -> Result:
    kind = raykern.MultiscaleRegressor if case.loss == "RMSE" else raykern.MultiscaleClassifier
    with warnings.catch_warnings(action="ignore"):
        return case.scored(kind(backend="local", random_state=seed).fit, has_std=True)


def summary(lines: list[Line]) -> Iterator[Row]:
    groups = defaultdict(list)
    for line in lines:
        groups[line.case.name.partition("/")[0]].append(line)
    titles = ["group", "ahead of the peer on", "median ratio", "time"]
    titles += ["mean change", "better", "worse"] * any(line.earlier for line in lines)
    yield Heading(*titles)
    for group, own in groups.items():
        ratios = [line.against_peer for line in own if line.against_peer is not None]
        changes = [line.change for line in own if line.change is not None]
        yield (
            group,
            f"{sum(ratio < 1 for ratio in ratios)} of {len(ratios)}",
            f"{np.median(ratios):.3f}" if ratios else "",
            f"{sum(_mean(line.ours).seconds for line in own):.0f} s",
            f"{np.expm1(np.mean(np.log1p(changes))):+.1%}" if changes else "",
            *(
                ", ".join(line.case.name.partition("/")[2] for line in own if line.verdict == word)
                for word in ("better", "WORSE")
            ),
        )[: len(titles)]


def read_runs(path: Path) -> dict[str, Runs]:
    cases = json.loads(path.read_text())["cases"].items()
    return {name: {int(seed): Result(*own) for seed, own in runs.items()} for name, runs in cases}


def write_runs(path: Path, runs: dict[str, Runs]) -> None:
    """A line for each case, so that a change to the saved run can be read in git."""
    rounded = json.loads(json.dumps(runs), parse_float=lambda text: float(f"{float(text):.6g}"))
    cases = ",\n".join(f"{json.dumps(name)}: {json.dumps(own)}" for name, own in rounded.items())
    about = json.dumps(provenance("scoreboard").strip("*"))
    path.write_text(f'{{"about": {about},\n"cases": {{\n{cases}\n}}}}\n')


def _mean(runs: Runs) -> Result:
    losses, covers, times = zip(*runs.values())
    cover = None if None in covers else float(np.mean(covers))
    return Result(float(np.mean(losses)), cover, float(np.mean(times)))


def _ratio(loss: float, other: float) -> float:
    return (loss + 1e-300) / (other + 1e-300)


def _shown(result: Result | None) -> str:
    if result is None:
        return ""
    cover = "" if result.cover is None else f" {result.cover:.0%},"
    return f"{result.loss:.4g},{cover} {result.seconds:.1f} s"
