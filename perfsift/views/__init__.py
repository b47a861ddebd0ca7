"""What the pages draw, as plain records: charts of series, and flame graphs."""
