"""From nested structs, dicts and lists to labelled Datasets."""
