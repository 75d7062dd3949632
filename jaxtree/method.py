"""Where programs written for release 0.2.0 find `Method`."""

from jaxtree.methods.method import Estimate, Method, Size, TooLargeError

__all__ = ["Estimate", "Method", "Size", "TooLargeError"]
