"""A folder for each family of models, with its starts and its exact steps."""

import importlib
import pkgutil

# Importing a family's modules registers its hooks, so no list of families is needed.
for _module in pkgutil.walk_packages(__path__, f"{__name__}."):
    importlib.import_module(_module.name)
