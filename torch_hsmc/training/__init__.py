"""Lightning modules that train by gradient on the log-evidence."""

from .filter_module import FilterModule
from .schedule_module import ScheduleModule

__all__ = ["FilterModule", "ScheduleModule"]
