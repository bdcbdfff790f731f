"""One module for each foreign format, behind the contract in `contract`."""
