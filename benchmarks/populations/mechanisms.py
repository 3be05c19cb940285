from contextlib import contextmanager

MECHANISMS = {}


@contextmanager
def switched_off(name):
    yield
