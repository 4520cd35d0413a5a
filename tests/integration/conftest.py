from tests.service.conftest import card, make_site, site

__all__ = ["card", "make_site", "site"]
