"""`wepa audit`: how well a running server's own answers can be found.

- `prompts` reads the `questions`. `logs` finds the request in a record, for one of the `routes`.
- `running` has the server write `answers`, by `asking`, and checks its `enforcement`. It gives the
  `texts` in each answer their `trials`, and keeps all in a `journal` by which it resumes.
- `figures` and `comparison` sum the trials up, and `unused` lists what was left out.
- `conclusion` and `advice` say what follows, `page` shows it, and `signing` signs it.
"""
