"""Multiwave: adaptive two-phase chart review."""

from multiwave._version import __version__

__all__ = ["__version__"]
