"""Tables, wide or long: from text, a workbook or a DataFrame to a record."""
