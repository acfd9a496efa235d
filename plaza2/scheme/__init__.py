"""Field types, layouts, value codecs, the ini reader and the SPECTRA catalogue."""
