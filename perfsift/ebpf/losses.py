"""Why a sample was lost or is incomplete. The C program and every sampler count by these names."""

from enum import StrEnum, auto


class Loss(StrEnum):
    BUFFER_FULL = auto()
    KERNEL_ERROR = auto()
    TOO_MANY_PROCESSES = auto()
    TOO_MANY_THREADS = auto()
    INTERPRETER_NOT_READY = auto()
    PYTHON_STACK_BROKEN = auto()
    PYTHON_STACK_TOO_DEEP = auto()
    PYTHON_NAME_UNKNOWN = auto()
    NATIVE_STACK_INCOMPLETE = auto()
    PY_SPY_ERROR = auto()
    PY_SPY_MISSED = auto()
