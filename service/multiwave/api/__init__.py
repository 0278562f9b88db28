"""The HTTP API. Routes translate between HTTP and the use cases of `workflow`, and decide nothing."""

from multiwave.api.app import create_app

__all__ = ["create_app"]
