"""A module for each format in `formats`, with `read(name, stream, how) -> Iterator[Part]`.

A reader may raise for a damaged file. It gives all the prose that it meets, or lists the place in
`skipped`.
"""
