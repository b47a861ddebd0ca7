"""Judges a *release* against its *control*: the revision before it, or the one beside a canary.

Both are cut into *blocks* of time. `blocks` joins them, `warm_up` leaves out their first moments, `suspects` asks
`diff` where they differ, and `rates` measures any set of stacks in cost per request. `verdict` then decides with the
tests of `sequential`, and with those of `whole` for a rise of everything. The words of `calltree` hold here too.
"""
