"""What the demos of the contact simulator do with a rollout."""

from pathlib import Path

from robodiff import contact, viz


def report(scene: contact.Scene, path: contact.Path, dt: float, headless: bool, out: Path | None) -> bool:
    """Print how the steps ended, play them unless `headless`, and write replay.html to `out`. True if none failed."""
    counts = path.tally()
    print(f"  steps      {len(path.status)}: {', '.join(f'{count} {status.name}' for status, count in counts.items())}")
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
    if out is not None or not headless:
        viz.show(scene, path, dt, live=not headless, save=out and out / "replay.html")
    return max(counts) <= contact.Status.RECOVERED
