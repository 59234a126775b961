"""gpurecon's own file formats. Methods and dictionaries come and go as plain values."""
