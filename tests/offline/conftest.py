from tests.app.conftest import hybrida

__all__ = ["hybrida"]
