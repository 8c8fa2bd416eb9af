"""Read: from arrays, labelled arrays, tables or lists to plain arrays with the points last."""
