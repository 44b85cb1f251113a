"""The bridge to pyadjoint: its drivers on our problems, and our problems on its tape."""

from importlib.util import find_spec as _find_spec

if _find_spec("pyadjoint") is None:
    raise ModuleNotFoundError(
        "fe_opt.pyadjoint needs pyadjoint: pip install 'fe-opt[pyadjoint]'. Its distribution is "
        "pyadjoint-ad; the one called pyadjoint is unrelated.",
        name="pyadjoint",
    )

from fe_opt.pyadjoint.block import record
from fe_opt.pyadjoint.control_value import ControlValue
from fe_opt.pyadjoint.functional import ReducedFunctional

__all__ = ["ControlValue", "ReducedFunctional", "record"]
