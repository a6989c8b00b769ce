"""The released path of `scanner.targets.order`."""

from scanner.targets.order import ORDER_VERSION, Endpoints, Order

__all__ = ["ORDER_VERSION", "Endpoints", "Order"]
