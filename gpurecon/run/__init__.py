"""Running a method on a scan. Nothing here knows more of a method than its `Plan`."""
