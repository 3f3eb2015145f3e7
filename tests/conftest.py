import os

import pytest

# The tests share two cores with the ranks that they start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--validate", action="store_true", help="also run the slow cases, and redraw docs/validation.md")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("validate"):
            item.add_marker(pytest.mark.skip(reason="slow: scripts/validate runs it"))


@pytest.fixture(scope="session")
def page(request):
    from validation_page import Page

    yield (page := Page())
    if request.config.getoption("validate"):
        page.write()
