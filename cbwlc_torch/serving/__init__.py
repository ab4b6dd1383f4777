"""The HTTP service and the LiteLLM callback. Each needs its extra, and says so without it."""

import importlib

from cbwlc_torch.errors import CbwlcError


def require(extra: str, *modules: str) -> None:
    try:
        for module in modules:
            importlib.import_module(module)
    except ImportError as error:
        raise CbwlcError(f"This needs: pip install 'cbwlc-torch[{extra}]'") from error
