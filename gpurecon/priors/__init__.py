"""What is believed of an image before its data are seen, as steps that methods are built from."""
