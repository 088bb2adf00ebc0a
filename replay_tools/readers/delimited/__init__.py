"""Recordings that are tables: CSV and TSV, and the sheets and Parquet files that are handed here.

A `grid` is rows of cells, from any kind of file. `sections` parts the tables that one may hold, and
`layout` finds each table's header among titles and units. `columns`, `time_columns` and `keys` say
what each column is for. `cells`, `numbers` and `units` read a `batch` of values, and `clocks`,
`stamps` and `zones` its times. `timed` deals the rows out to each channel's `series`, which
`passes` puts in order, and `bursts`, `sampling` or `holding` make evenly spaced. `reader` ties
these together.
"""
