from tests.routing.conftest import folder, haproxy

__all__ = ["folder", "haproxy"]
