"""The bundled models."""

from pathlib import Path

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.yaml"))


def file(name: str) -> Path:
    return _FOLDER / f"{name}.yaml"
