"""All that the library knows of families of distributions."""
