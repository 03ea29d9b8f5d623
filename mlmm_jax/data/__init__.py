"""Any frame or file, as a `Table`."""
