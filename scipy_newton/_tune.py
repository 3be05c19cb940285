import os


def E(name: str, default: float) -> float:
    return float(os.environ.get(name, default))
