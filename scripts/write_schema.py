"""Writes docs/model.schema.json. Run it after a change to the model format's keys."""

import json
from pathlib import Path

from jaxrel.model.schema.keys import json_schema
from jaxrel.writing import write_atomically

if __name__ == "__main__":
    write_atomically(Path(__file__).parents[1] / "docs/model.schema.json", json.dumps(json_schema(), indent=1) + "\n")
