"""The doctor's way to the reader and the records while the service holds them."""

from fastapi import APIRouter

from chargecard.service.host import Host


def diagnosis_routes(host: Host) -> APIRouter:
    return APIRouter(prefix="/diagnosis")
