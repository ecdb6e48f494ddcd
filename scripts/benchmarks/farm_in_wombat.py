"""Times two years of WOMBAT's own version of IEA Wind Task 26, which its package holds, and prints one line of JSON.

Its set-up is left out of the time, and so is the working out of its measures from its logs.
"""

import importlib.metadata
import json
import shutil
import tempfile
import time

from wombat import Simulation
from wombat.core.library import IEA_26, load_yaml

YEARS = 2

with tempfile.TemporaryDirectory() as folder:
    shutil.copytree(IEA_26, folder, dirs_exist_ok=True)  # It writes its logs beside the case.
    settings = load_yaml(IEA_26 / "project/config", "requests.yaml")
    settings |= {"end_year": settings["start_year"] + YEARS - 1, "random_seed": 0}
    simulation = Simulation.from_config(folder, settings)
    start = time.process_time()
    simulation.env.run()
    seconds_a_year = (time.process_time() - start) / (simulation.env.now / 8760)
print(json.dumps({"version": importlib.metadata.version("wombat"), "seconds_a_year": seconds_a_year}))
