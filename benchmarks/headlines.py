"""The README's table, which repeats some ratios of the performance page."""

import re

from benchmarks.tables import read_rows

# The work and the peer in words; the page's table; and patterns for its work and its peer.
_COMPARISONS = (
    ("Batches of QPs with 6, 12 and 50 variables", "qpax", "batched", ": solve", "qpax"),
    ("", "The fastest of Moreau, DAQP and ElastiQP", "batched", ": solve", ""),
    ("The same with smoothed gradients", "qpax", "batched", ": smoothed", "qpax"),
    ("A layer with 100 variables, forward and backward", "The faster of QPLayer and Moreau", "layer", "", ""),
    (
        "A control step with no limit active: pendulum, chain",
        "DAQP, hot-started",
        "control_step",
        r"(m|n), noise 0\.0.*median",
        "",
    ),
    ("The same with most plans at a limit", "DAQP, hot-started", "control_step", r"(m|n), noise 0\.[23].*median", ""),
    ("One small QP from cold, set-up included", "DAQP", "cold", "^[^,]*$", "DAQP"),
    ("Sparse Maros-Meszaros problems", "PIQP", "maros_meszaros", "", ""),
    ("Distance between boxes: apart, overlapping", "coal", "distance", r"^boxes, \w+$", ""),
    ("Between hulls of 12 to 1000 vertices", "coal", "distance", "vertices", ""),
    ("The xArm7's own distances with Jacobians: one pose, a batch", "MuJoCo", "clearance", "gripper", ""),
    ("A step of inverse kinematics that avoids collisions: xArm7, G1", "mink", "inverse_kinematics", "", ""),
)
_MOST_LISTED = 3  # more ratios than this are given as a range


def table(page: str) -> str:
    """As a section would print it."""
    rows, lines = list(read_rows(page)), []
    for work, peer, name, work_pattern, peer_pattern in _COMPARISONS:
        ratios: dict[str, float] = {}
        for row in (row for own, row in rows if own == name):
            if re.search(work_pattern, row["Work"]) and re.search(peer_pattern, row["Peer"]):
                ratios[row["Work"]] = min(float(row["Ratio"]), ratios.get(row["Work"], float("inf")))
        lines.append((work, peer, _in_words(list(ratios.values()))))

    def bracketed(name: str, column: str) -> list[float]:
        cells = [row[column] for own, row in rows if own == name and row["Robot"] != "Geometric mean"]
        return [float(cell.partition("(")[2].rstrip(")")) for cell in cells]

    steps = [1 / ratio for ratio in bracketed("robot_steps", "`rollout`")]
    lines.append(("A step of six public robots, with exact Coulomb friction", "MuJoCo", _in_words(steps)))
    jacobians = _in_words(bracketed("robot_jacobians", "`Simulator`"))
    lines.append(("Their Jacobians, from `contact.Simulator`", "MuJoCo's finite differences", jacobians))
    body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return f"<!-- table headlines -->\n| Work | Peer | Peer's time over ours |\n|---|---|---|\n{body}<!-- end -->\n"


def _in_words(ratios: list[float]) -> str:
    if len(ratios) > _MOST_LISTED:
        return f"{min(ratios):.2g} to {max(ratios):.2g}"
    return ", ".join(f"{ratio:.2g}" for ratio in ratios)
