"""The pages, a module for each part of the site."""

from multiwave.web.pages import account, manage, new_study, people, results, review, simulations, studies

_MODULES = (account, studies, new_study, review, results, simulations, people, manage)
ROUTERS = [pages.router for module in _MODULES for pages in module.PAGES]
