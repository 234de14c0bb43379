from tests.devices.families import gpu  # noqa: F401
