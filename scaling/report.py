"""Tables and plots from the results of study.py.

python scaling/report.py [runs/scaling]
"""

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

WAITING = "MPI and waiting"
SUMMARY = [
    "ranks",
    "swimmers",
    "s per step",
    "error",
    "products per step",
    "efficiency",
    "by round",
    "imbalance",
    "GB in all",
]
COUNTS = ("blobs", "neighbours", "ghost blobs", "proxies", "pairs", "transfers", "FMM3D points", "messages", "bytes")


def table(header: list[str], rows: list[list[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---:"] * len(header), *rows]) + "\n"


def efficiencies(points: list[dict]) -> np.ndarray:
    """Swimmer steps per core second, relative to the fewest ranks. That serves both kinds of study."""
    rates = np.array([point["swimmers"] / (point["seconds"] * point["ranks"]) for point in points])
    return rates / rates[0]


def by_round(points: list[dict]) -> np.ndarray:
    """Efficiencies (rounds, points), each within one round of the study. A study cut short has an unfinished last."""
    rounds = zip(*(point.get("repeats", [point["seconds"]]) for point in points), strict=False)
    return np.array(
        [efficiencies([p | {"seconds": time} for p, time in zip(points, times, strict=True)]) for times in rounds]
    )


def imbalance(point: dict) -> float:
    """How far the busiest rank's working time lies above the mean."""
    busy = [sum(rank["seconds"].values()) - rank["seconds"].get(WAITING, 0) for rank in point["by_rank"]]
    return max(busy) / np.mean(busy) - 1


def phases(points: list[dict]) -> dict[str, np.ndarray]:
    names = sorted({name for point in points for rank in point["by_rank"] for name in rank["seconds"]})
    return {
        name: np.array([np.mean([rank["seconds"].get(name, 0) for rank in p["by_rank"]]) for p in points])
        for name in names
    }


def plot(points: list[dict], path: Path) -> None:
    figure = Figure(figsize=(13, 4), dpi=120, layout="constrained")
    time, efficiency, shares = figure.subplots(1, 3)
    ranks, seconds = [point["ranks"] for point in points], np.array([point["seconds"] for point in points])
    rounds = by_round(points)
    time.loglog(ranks, seconds, "o-", label="measured")
    time.loglog(ranks, seconds * efficiencies(points), "k:", label="ideal")
    time.set(ylabel="seconds per step")
    time.legend()
    efficiency.semilogx(ranks, 100 * efficiencies(points), "o-", label="of the mean times")
    efficiency.plot(np.tile(ranks, len(rounds)), 100 * rounds.ravel(), "k_", label="of each round")
    efficiency.set(ylabel="efficiency (%)", ylim=(0, max(110, 105 * rounds.max())))
    efficiency.legend(loc="lower left")
    for axes in (time, efficiency):
        axes.set_xticks([], minor=True)
        axes.set(xlabel="ranks", xticks=ranks, xticklabels=ranks)
    shares.set_prop_cycle(color=colormaps["tab20"].colors)
    bottom = np.zeros(len(points))
    for name, values in phases(points).items():
        shares.bar(list(map(str, ranks)), values, bottom=bottom, label=name, hatch="//" * (name == WAITING))
        bottom += values
    shares.set(xlabel="ranks", ylabel="seconds per step, by phase")
    shares.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path)


def section(kind: str, points: list[dict]) -> str:
    first = points[0]
    versions = ", ".join(f"{name} {version}" for name, version in first["versions"].items())
    times = [
        [
            p["ranks"],
            p["swimmers"],
            f"{p['seconds']:.3g}",
            f"{p['error']:.1e}" if p.get("error") else "not checked",
            f"{p['products']:.1f}",
            f"{share:.0%}",
            ", ".join(f"{value:.0%}" for value in rounds),
            f"{imbalance(p):.1%}",
            f"{sum(r['peak_bytes'] for r in p['by_rank']) / 1e9:.2f}",
        ]
        for p, share, rounds in zip(points, efficiencies(points), by_round(points).T, strict=True)
    ]
    counts = [
        [p["ranks"], *(f"{max(r['counts'].get(name, 0) for r in p['by_rank']):.3g}" for name in COUNTS)] for p in points
    ]
    return "\n".join(
        [
            f"## {kind.capitalize()} scaling\n\nA {first['shape']} at tolerance {first['tolerance']:g}, on "
            f"{first['processor']}. {versions}.\n",
            table(SUMMARY, times),
            "Seconds per step by phase, mean over ranks:\n",
            table(
                ["phase", *(str(p["ranks"]) for p in points)],
                [[name, *values.round(3)] for name, values in phases(points).items()],
            ),
            "Counts per product, largest over ranks:\n",
            table(["ranks", *COUNTS], counts),
            f"![Time, efficiency and phases]({kind}.png)\n",
        ]
    )


if __name__ == "__main__":
    folder, sections = Path(sys.argv[1] if sys.argv[1:] else "runs/scaling"), []
    for kind in ("strong", "weak"):
        if points := [json.loads(path.read_text()) for path in sorted(folder.glob(f"{kind}-*.json"))]:
            plot(points, folder / f"{kind}.png")
            sections.append(section(kind, points))
    if not sections:
        sys.exit(f"{folder} holds no results; run scaling/study.py first")
    (folder / "report.md").write_text("\n".join(sections))
    print("\n".join(sections))
