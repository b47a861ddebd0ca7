"""The frames that a profile of waits has besides its code. Each stack ends in one that gives its kind of waiting."""

IO = "[waiting for I/O]"
LOCK = "[waiting for a lock]"
SLEEP = "[sleeping]"
CHILD = "[waiting for a child process]"
GIL = "[waiting for the GIL]"
CORE = "[waiting for a core]"
AWAIT = "[awaiting]"
LOOP = "[waiting for the event loop]"
THREAD = "[waiting for a worker thread]"

KINDS = (IO, LOCK, SLEEP, CHILD, GIL, CORE, AWAIT, LOOP, THREAD)
CONTENTION = (GIL, CORE, LOOP)  # the code was ready to run, and other work was in its way
UNJUDGED = (*CONTENTION, THREAD)  # what a worker thread does meanwhile has stacks of its own

BLOCKING = "[blocking the event loop]"  # stands before the kind, where a coroutine or a callback made its thread wait
OVERLAPPED = "[overlapped]"  # the root of time that delayed nobody, as the task that awaited it had others to await
MARKS = frozenset({*KINDS, BLOCKING, OVERLAPPED})  # the frames that are no code

# The note of a rise. A task's CPU time has no caller, so once it is awaited in place, its caller seems to use more CPU.
IN_TURN = "Calls that overlapped now run one after another."
