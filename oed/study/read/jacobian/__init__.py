"""A problem file that names another simulator's Jacobian. It needs neither DOLFINx nor MPI."""

from oed.study.read.jacobian.keys import TABLES, jacobian_settings, names_a_jacobian
from oed.study.read.jacobian.model import jacobian_model, jacobian_readings

__all__ = ["TABLES", "jacobian_model", "jacobian_readings", "jacobian_settings", "names_a_jacobian"]
