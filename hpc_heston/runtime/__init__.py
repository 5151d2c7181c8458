"""What everything else stands on: ranks, the partition, compilation, progress, tables and errors."""
