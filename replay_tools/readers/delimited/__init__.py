"""Recordings that are tables: CSV and TSV, and the sheets and Parquet files that are handed here.

A `grid` is rows of cells, from any kind of file. `layout` finds each table's header among titles
and units. `columns` and `time_columns` say what each column is for. `cells` reads a batch of
values, and `clocks` its times. `reader` deals the rows out to each channel's `series`, which
`sampling` makes evenly spaced.
"""
