"""HiBSA as a torch optimizer."""

from .hibsa import HiBSA

__all__ = ["HiBSA"]
