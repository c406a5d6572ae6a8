"""What lies on disk: files that are written safely, and the formats of earlier releases."""
