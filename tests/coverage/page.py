"""Run the whole simulation, and write its tables into docs/coverage.md."""

import sys

from tests.coverage.simulation import STUDIES, measure, misses, simulated
from tests.support import ROOT

PAGE = ROOT / "docs" / "coverage.md"
MARK = "<!-- The rest of this page is written by `make coverage`. -->"
REPLICATIONS = 4000


def _text(cell):
    return "" if cell.share is None else f"{100 * cell.share:.0f}{' w' * bool(cell.warnings)}"


def main():
    lines, faults = [PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK], []
    for study in STUDIES:
        frames = [simulated(study, size, REPLICATIONS) for size in study.sizes]
        heads = " | ".join(f"{size:,} {study.unit}" for size in study.sizes)
        lines += [
            "",
            f"## {study.title}",
            "",
            f"| Call | {heads} |",
            "|---|" + "--:|" * len(frames),
        ]
        for label, call in study.calls.items():
            cells = [measure(call, rows) for rows in frames]
            lines.append(f"| {label} | {' | '.join(map(_text, cells))} |")
            faults += [f"{study.title}, {label}: {fault}" for fault in misses(study, cells)]
            print(lines[-1], flush=True)
    PAGE.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return "\n".join(faults) or None


if __name__ == "__main__":
    sys.exit(main())
