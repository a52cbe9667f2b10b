"""How closely subjects kept to one schedule of visits."""

from __future__ import annotations

from agcm.data.panel import Panel


def attendance(panel: Panel) -> float:
    """The share that subjects attended of the visits up to their last."""
    return panel.nobs / (panel.visit[panel.starts[1:] - 1] + 1).sum()


def shares_visits(panel: Panel) -> bool:
    """Whether the visits are one schedule with gaps, rather than several subjects' schedules."""
    return not panel.schedule.irregular and attendance(panel) > 0.6
