"""The engine: blocks in, blocks out. It has no sockets, threads or clock.

A driver feeds `Engine.process`, runs the jobs that `Engine.due` hands out wherever it likes, and
gives their results to `Engine.install`.
"""
