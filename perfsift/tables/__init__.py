"""The one reader of people's tables: CSV and its like, Parquet, and JSON records.

`reading.read_table` gives a `Table` of cells as they were written. `times` and `numbers` then parse a column:

    table = read_table(Source.read(path), Schema(("time", "endpoint", "count"), optional=("revision",)))
    times, counts = required_times(table, table["time"]), column_counts(table, table["count"])
    endpoints, endpoint_index = table["endpoint"].coded()

A table is read whole, or an `InputError` names the line that is in the way.
"""
