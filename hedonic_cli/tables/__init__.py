"""One reader for every kind of file, and the parsing of what is in its cells.

Reading has two stages. `files` asks `kinds` what each file is, and hands it to `delimited`, `workbook`, `parquet` or
`layers`, which give a `RawTable` (`table`) of cells as they were written. `cells` then reads its columns as `numbers`,
`dates` or `labels`, and notes why a row cannot be used. `joins` brings other tables onto the rows, and `project` puts
their points in metres.
"""
