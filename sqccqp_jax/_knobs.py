import os

KNOBS = {}


def E(name, default):
    return KNOBS.get(name, float(os.environ.get(name, default)))
