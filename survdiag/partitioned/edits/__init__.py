"""Edit rules for a file in partitions."""

from .checking import check_in_partitions

__all__ = ["check_in_partitions"]
