"""From Datasets to pandas and to the files of other tools."""
