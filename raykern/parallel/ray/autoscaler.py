"""What either version of Ray's autoscaler tells a driver. Neither tells its limits."""

from dataclasses import dataclass
from functools import cache

from raykern.parallel.ray import private
from raykern.parallel.ray.connection import on_cluster, on_head, session


@dataclass(frozen=True)
class Autoscaler:
    is_present: bool = False
    is_launching: bool = False
    failure: str = ""  # the provider's word on a launch that failed

    @staticmethod
    def now() -> "Autoscaler":
        if not is_second(session()):
            manages, is_launching = on_cluster(private.first_autoscaler)
            return Autoscaler(manages or is_launching, is_launching)
        if _only_reports(session()):
            return Autoscaler()
        return Autoscaler(True, *on_cluster(private.second_autoscaler))


@cache
def is_second(session: object) -> bool:
    return on_cluster(private.has_second_autoscaler)


@cache
def _only_reports(session: object) -> bool:
    return on_head(private.monitor_only_reports)
