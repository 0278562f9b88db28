"""Intervals for a proportion."""


def score_interval(share: float, size: float, z: float) -> tuple[float, float]:
    """Wilson's interval for a share seen in an effective sample of `size`."""
    pull = z * z / size
    centre = (share + pull / 2) / (1 + pull)
    margin = (pull * max(share * (1 - share), 0) + pull * pull / 4) ** 0.5 / (1 + pull)
    return max(min(centre - margin, share), 0.0), min(max(centre + margin, share), 1.0)
