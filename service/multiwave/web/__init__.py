"""The pages. Like the API's routes, they call the use cases of `workflow` and decide nothing."""

from multiwave.web.pages.account import sign_in_url
from multiwave.web.site import create_site

__all__ = ["create_site", "sign_in_url"]
