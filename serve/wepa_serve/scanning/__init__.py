"""`wepa scan`: detection over a corpus, on Ray Data.

The inputs are cut into `pieces` that depend on the inputs alone. A `worker` tests one piece and
puts one file of rows into the `output` folder, under the piece's name and all at once. So a piece
that is tested twice does no harm, and the files that are there are all that a scan must remember.
"""
