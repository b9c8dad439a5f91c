"""Reads and writes the command's files. What a file is comes from its content, not its name."""

from thalweg._cli.files.reading import MATRIX_FORMS, dense, read
from thalweg._cli.files.request import Request
from thalweg._cli.files.writing import require_writable, write

__all__ = ["MATRIX_FORMS", "Request", "dense", "read", "require_writable", "write"]
