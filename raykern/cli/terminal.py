"""Results on standard output; notes on standard error."""

import sys
from collections.abc import Mapping

from raykern.files.writing import printable


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def show(facts: Mapping[str, object], is_note: bool = False) -> None:
    """One `name: value` line for each fact."""
    for name, fact in facts.items():
        text = f"{fact:.6g}" if isinstance(fact, float) else fact
        print(printable(f"{name}: {text}"), file=sys.stderr if is_note else sys.stdout, flush=True)


def show_groups(groups: Mapping[str, Mapping[str, object]]) -> None:
    """Each group that has any facts, under its title."""
    for place, title in enumerate(title for title, facts in groups.items() if facts):
        print("\n" * bool(place) + f"# {title}")
        show(groups[title])
