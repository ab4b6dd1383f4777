"""From a file or a frame to a `Table`: one file for each format."""
