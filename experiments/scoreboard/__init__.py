"""One set of figures for `indirect`, over many problems of known answer. It decides what stays in the method."""
