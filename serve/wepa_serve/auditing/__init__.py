"""`wepa audit`: how well a running server's own answers can be found.

`running` has the server write `answers` to the `prompts`, by `asking`. It gives each its `trials`,
and keeps both in a `journal` by which it resumes. `figures` and `comparison` sum them up, `advice`
draws the conclusions, and `page` shows them.
"""
