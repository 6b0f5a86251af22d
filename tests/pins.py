"""The pinned bytes of each kind, and the rows that they were built from. A released line never changes."""

import json
from pathlib import Path

from cases import CASE_OF
from support import ask

PINNED_FILE = Path(__file__).parent / "pinned_format_1.jsonl"
FILES = sorted(PINNED_FILE.parent.glob("pinned_*.jsonl"))
PINNED = [json.loads(line) for path in FILES for line in path.read_text().splitlines()]


def rows(pin):
    n = pin["n"]
    return CASE_OF[pin["kind"]].values([i * i % (n + 7) for i in range(n)] + list(range(n))).to_frame()


def builder(pin):
    return CASE_OF[pin["kind"]].builder("v", **pin["options"])


def lines_for(case):
    """New pins: an empty sketch, one of a few values, and one of enough to outgrow an exact form."""
    lines = []
    for n in (0, 3, 300):
        pin = {"kind": case.name, "options": case.small, "n": n}
        stored = rows(pin).select(builder(pin)).item()
        lines.append(json.dumps({**pin, "answer": ask(case.query, stored), "hex": stored.hex()}) + "\n")
    return "".join(lines)
