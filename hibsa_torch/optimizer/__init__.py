"""HiBSA as a torch optimizer, or attached to one."""

from .attachment import Attachment, attach
from .hibsa import HiBSA

__all__ = ["Attachment", "HiBSA", "attach"]
