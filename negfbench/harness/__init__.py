"""The engine: it admits, times and verifies, for `bench`, `versus`, `check`, asv and `auto` alike. It knows no physics.

These words mean one thing each, in the code and in the manual:

- A *benchmark* says what is computed and what counts as right. Inside, each is a `Suite`.
- A *candidate* is a kernel or propagator, with its options and its git revision.
- A *checkout* is a whole repository at one revision, in which a candidate of that revision is built and run.
- A *workload* is one input of a benchmark. Candidates are timed on it side by side.
- A *cell* is one candidate on one workload, and a *sweep* is a set of cells.
- A *worker* is a child process, and a *runner* is a candidate with the worker that runs it.
- A *fork server* is a process that has only done the imports. Workers are forked from it.
- A *call* is what a worker times. It carries its inputs and their known answer.
- Runners take *turns*. A turn gives a *sample*, the best of a few *loops* over the call.
- A *trial* is a smaller call, from which the time of a larger one is forecast.
- A *pass* goes once through all the workloads of a sweep, with fresh workers.

This code can time another revision of negfbench than its own, so a worker reaches installed plugins only by name,
through public functions: see `timed_package`.
"""
