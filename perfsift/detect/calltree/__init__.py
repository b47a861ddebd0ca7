"""The `call-tree` method: attributes each rise to one place in the call tree, net of traffic and of moved cost.

Its words:

- A *stack set* is a boolean mask over the rows of a `StackTable`, usually named `rows`.
- *First-party* code is the service's own. A stack's *owner* is its deepest first-party frame.
- A *dispatcher* is a function, such as a URL router, whose callees each have traffic of their own. Those callees are
  *entry points*, and the stacks under one form a *traffic group*.
- A series' *exposure* is the denominator of its Poisson rate: the estimated traffic of the groups that it runs in.
- A *hypothesis* says that one stack set grew by a common factor. A *touch* is a commit's edit of a sampled function.

A scan calls `traffic` and `workload`, screens the series, and then calls `attribution` and `decisions`.
"""
