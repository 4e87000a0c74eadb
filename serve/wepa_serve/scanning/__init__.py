"""`wepa scan`: detection over a corpus, on Ray Data.

The `inputs` are cut into `pieces` once, and that plan is kept in the `output` folder. A `worker`
tests one piece and puts one file of rows there, under the piece's name. So a piece that is tested
twice does no harm, and the plan and the whole files are all that a scan must remember.

`stores` keeps a store's trouble, which stops the scan, apart from damage, which becomes a row.
"""
