"""Text tables and workbooks: from bytes to named columns, and one table as a snapshot."""
