"""`wepa audit`: how well a running server's own answers can be found.

`running` has the server write `answers`, gives each its `trials`, and keeps both in a `journal` by
which it resumes. `figures` sums the trials up, `advice` reads the figures, and `page` shows them.
"""
