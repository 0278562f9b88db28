"""A study's report, and the wording, figures and templates that the pages share with it."""

from multiwave.report.document import POLICY, render

__all__ = ["POLICY", "render"]
